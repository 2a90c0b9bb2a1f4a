#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The ways to build and install. Runs in the toolchain root, after scripts/modules.

# shellcheck source=selftests/tap.sh
. "$(dirname "$0")/tap.sh"

before_each() {
	cd "$work" || exit
	rm -rf checkout
	rsync -a --exclude=/.git --exclude-from=/src/.gitignore /src/ "$work/checkout/"
	cd "$work/checkout" || exit
}

test_kbuild_alone_builds_a_clean_checkout_and_other_qdiscs() {
	cp selftests/qdiscs/sch_*.rs .
	sed -i '/^modules-here/s/$/ sch_stale sch_careless sch_late/' Kbuild
	make -C /cache/uml ARCH=um "M=$PWD" "-j$(nproc)" modules
	says net-sch-dualpi2 modinfo -F alias ./sch_dualpi2.ko
	install -D -t /build/qdiscs sch_{stale,careless,late}.ko
	/src/scripts/guest uml selftests/qdiscs/run.sh /build/qdiscs
}

# Moving two fields in C alone is what a compiler that lays structures out otherwise would do.
test_the_c_compiler_checks_each_field_that_rust_uses() {
	local move
	for move in enqueue:dequeue count:skip; do
		refuses "static assertion failed: \"offsetof(struct " make -C /cache/uml ARCH=um "M=$PWD" sch_dualpi2_helpers.o \
			"CFLAGS_sch_dualpi2_helpers.o=-include $PWD/rust/net/bindings.h -D${move/:/=}"
	done
}

test_what_cannot_build_says_what_to_do() {
	printf '#!/bin/sh\necho rustc 1.99.0\n' >"$work/rustc"
	chmod +x "$work/rustc"
	local kbuild=(make -C /cache/uml ARCH=um "M=$PWD" modules)
	refuses "is 'rustc 1.99.0'. Install that one" "${kbuild[@]}" "RUSTC=$work/rustc"
	refuses "built without CONFIG_RUST. Use one that has it" "${kbuild[@]}" CONFIG_RUST=
	refuses "KDIR is /nonexistent, which holds no" make modules KDIR=/nonexistent
	refuses "apt install linux-headers-9.9" make modules KERNEL_RELEASE=9.9
	echo CONFIG_NET=y >"$work/config-9.9"
	refuses "built without CONFIG_RUST" unshare -m --propagation unchanged sh -c "mount --bind '$work' /boot && make modules KERNEL_RELEASE=9.9"
	refuses "lacks rust/libkernel.rmeta" make modules "KDIR=$(echo /cache/stock/debian/usr/src/linux-headers-*)"
	refuses "Run make first" make install "DESTDIR=$work/empty"
}

# Debian's kernel checks for overflow, so any arithmetic or index that could fail would show here.
test_the_modules_cannot_panic() {
	nm -uC /build/stock/{.,selftests/prague}/*.ko >"$work/symbols"
	! grep -E 'panic|_fail' "$work/symbols" || fail "these can panic"
}

test_install_honours_destdir_and_prefix_and_uninstall_undoes_it() {
	mkdir target
	ln -s "$CARGO_TARGET_DIR/release" target/
	cp /build/stock/sch_{dualpi2,csaqm}.ko .
	local file where=("DESTDIR=$work/a root" PREFIX=/opt/x KDIR=/cache/stock)
	make install "${where[@]}"
	for file in opt/x/bin/dualpi2-top opt/x/share/man/man8/tc-pvpie.8 usr/lib/x86_64-linux-gnu/tc/q_csaqm.so \
		"lib/modules/$(</cache/stock/release)/updates/sch_dualpi2.ko"; do
		[[ -s "$work/a root/$file" ]] || fail "$file is missing"
	done
	grep -q '^ExecStart=/opt/x/sbin/dualpi2-apply' "$work/a root/opt/x/lib/systemd/system/dualpi2@.service"
	make uninstall "${where[@]}"
	[[ ! $(find "$work/a root" ! -type d) ]]
}

test_uninstall_takes_the_source_of_any_version_and_spares_a_checkout() {
	local sources=$work/root/usr/src version
	version=$(<VERSION)
	mkdir -p "$sources"/dualpi2-{0.1,notes}
	echo PACKAGE_VERSION=0.1 >"$sources/dualpi2-0.1/dkms.conf"
	cp -r . "$sources/dualpi2-$version"
	make uninstall "DESTDIR=$work/root"
	diff <(ls "$sources") <(printf 'dualpi2-%s\n' "$version" notes)
}

offers() {
	COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
	_dualpi2_tc tc "${@: -1}" "${@: -2:1}"
	echo "${COMPREPLY[*]}"
}

test_completion_offers_options_and_their_values() {
	# shellcheck source=tc/completion.bash
	. tc/completion.bash
	says "qprot qprot_score" offers tc qdisc add dev eth0 root dualpi2 qp
	says "wrr tshift strict" offers tc qdisc add dev eth0 root dualpi2 scheduler ''
	says "pvpie pvmark" offers tc qdisc add dev eth0 root pv
}

run_tests "$@"
