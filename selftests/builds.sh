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

test_the_three_builds_pass_packets_and_refuse_what_they_lack() {
	local build
	for build in gateway plain; do
		DUALPI2_OUT=/build/uml-$build /src/scripts/modules uml FEATURES=$build
		! grep . "/build/uml-$build/complaints" || fail "the $build build has warnings"
	done
	/src/scripts/guest uml selftests/qdiscs/features.sh /build/uml{,-gateway,-plain}
	refuses "FEATURES has no 'nope'" make -C /cache/uml ARCH=um "M=$PWD" modules FEATURES=plain,nope
}

# DKMS has nothing but this copy to build from.
test_the_installed_source_has_every_file_that_the_modules_are_built_from() {
	DESTDIR=$work/source setup/install install-source
	cd "$work"/source/usr/src/dualpi2-*
	sed -nE 's|^  (\./)?([^ /$][^ ]*\.rs) .*|\2|p' /build/stock/.{sch_dualpi2,sch_dualpi2_tree,sch_csaqm,tcp_prague}_rust.o.cmd >"$work/sources"
	grep -q rust/dualq/ "$work/sources"
	xargs ls <"$work/sources"
	make -C /cache/debian13/headers "M=$PWD" sch_csaqm_helpers.o
}

# rust/net is part of the qdisc's crate, so the orphan rule does not forbid these.
test_safe_code_that_could_corrupt_memory_does_not_compile() {
	local case
	for case in "E0204:impl<P: net::Phase> Copy for Queues<'_, P> {}" "E0204:impl<T: net::Ops> Copy for Control<'_, T> {}" \
		"E0119:impl<P: net::Phase> Drop for Queues<'_, P> { fn drop(&mut self) {} }" "E0592:impl Packet<'_> { fn as_ptr(&self) {} }" "passes over the stack:"; do
		sed 's/^const FLOWS: usize = 64/&00/' /build/uml/sch_flows.rs - <<<"${case#*:}" >sch_flows.rs
		refuses "${case%%:*}" make -C /cache/uml ARCH=um "M=$PWD" modules-here=sch_flows sch_flows_rust.o
	done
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
	local kbuild=(make -C /cache/debian13/headers "M=$PWD" modules)
	refuses "is 'rustc 1.99.0'. Leave RUST_BUILD out" make -C /cache/uml ARCH=um "M=$PWD" modules "RUSTC=$work/rustc" RUST_BUILD=kernel
	refuses "cannot be used: this kernel was built without CONFIG_RUST" "${kbuild[@]}" RUST_BUILD=kernel
	refuses "RUST_BUILD takes kernel or standalone, not 'both'" "${kbuild[@]}" RUST_BUILD=both
	refuses "There is no 'nope'. Install it with: apt install rustc rust-src" "${kbuild[@]}" RUSTC=nope
	refuses "There is no 'nope'. Install it with: apt install bindgen" "${kbuild[@]}" BINDGEN=nope
	refuses "has no library source. Install it with: apt install rust-src" "${kbuild[@]}" RUST_LIB_SRC=/nonexistent
	refuses "apt install gcc-s390x-linux-gnu" make modules KDIR=/cache/debian13/headers CROSS_COMPILE=s390x-linux-gnu-
	refuses "name Rust's target" make tools CROSS_COMPILE=aarch64-linux-gnu-
	refuses "KDIR is /nonexistent, which holds no" make modules KDIR=/nonexistent
	refuses "apt install linux-headers-9.9" make modules KERNEL_RELEASE=9.9
	refuses "Run make first" make install "DESTDIR=$work/empty"
}

test_the_kernels_own_rust_is_chosen_only_where_all_of_it_is_at_hand() {
	says "kernel since" setup/choose-build /cache/stock
	says "standalone as asked" setup/choose-build /cache/stock standalone
	says "standalone since these headers lack" setup/choose-build /cache/stock/debian/usr/src/linux-headers-*
	says "standalone since this kernel was built without" setup/choose-build /cache/debian13/headers
	mkdir other
	sed '/RUSTC_VERSION_TEXT/s/1\.[0-9]*/1.1/' /cache/stock/.config >other/.config
	says "standalone since this kernel was built with 'rustc 1.1." setup/choose-build other
}

test_make_openwrt_refuses_what_it_cannot_build_for() {
	refuses "make openwrt SDK=DIR" make openwrt
	refuses "is not an OpenWrt SDK" make openwrt SDK=/nonexistent
	mkdir -p sdk/staging_dir/toolchain-powerpc_8548_gcc-13.3.0_musl sdk/build_dir/target-powerpc/linux-mpc85xx/linux-6.6.1
	refuses "powerpc_8548 is not supported" make openwrt SDK=sdk
}

# An arm64 SDK of each format, in OpenWrt's layout. Its compilers are stubs; `make matrix` runs real ones.
test_make_openwrt_packs_for_apk_and_for_opkg() {
	local tools=sdk/staging_dir/toolchain-aarch64_cortex-a53_gcc-14.3.0_musl/bin/aarch64-openwrt-linux-musl host=sdk/staging_dir/host/bin
	local kdir=sdk/build_dir/target-aarch64_cortex-a53_musl/linux-mediatek_filogic/linux-6.12.94
	stub() { printf '#!/bin/sh\n%s\n' "$2" | install -D /dev/stdin "$1"; }
	stub $tools-gcc :
	stub $tools-strip :
	# shellcheck disable=SC2016
	{
		stub bin/make 'case $* in *ARCH=arm64*FEATURES=gateway*) touch "${4#M=}/sch_dualpi2.ko" ;; *) exit 1 ;; esac'
		stub bin/cargo 'cd build/openwrt-*/ && mkdir -p target/aarch64-unknown-linux-musl/small && cd target/*/small && touch libq_dualpi2.so dualpi2-apply'
		stub $host/fakeroot '[ -x "$STAGING_DIR_HOST/bin/fakeroot" ] && exec "$@"'
		stub $host/apk 'printf "%s\n" "$@" >"$5"'
		mkdir -p $kdir/include/generated sdk/include
		echo '  LINUX_VERMAGIC:=$(if $(LINUX_VERMAGIC),$(LINUX_VERMAGIC),0123abcd)' >sdk/include/kernel.mk
	}
	echo CONFIG_ARM64=y >$kdir/.config
	echo '#define UTS_RELEASE "6.12.94"' >$kdir/include/generated/utsrelease.h

	printf 'config USE_APK\n\tbool\n\tdefault y\n' >sdk/Config-build.in
	PATH=$PWD/bin:$PATH setup/openwrt sdk
	says "depends:kernel=6.12.94~0123abcd-r1 kmod-sched-core" cat build/openwrt/kmod-dualpi2-6.12.94.*.apk
	says "depends:libc kmod-dualpi2 tc !tc-tiny" cat build/openwrt/tc-dualpi2-*.apk
	says /etc/init.d/dualpi2 cat build/openwrt-*/dualpi2-tools/lib/apk/packages/dualpi2-tools.list

	sed -i 's/default y/default n/' sdk/Config-build.in
	PATH=$PWD/bin:$PATH setup/openwrt sdk
	# shellcheck disable=SC2317
	control() { tar -xzOf build/openwrt/"$1"_*_aarch64_cortex-a53.ipk ./control.tar.gz | tar -xzOf - "./$2"; }
	says "Depends: kernel (=6.12.94~0123abcd-r1), kmod-sched-core" control kmod-dualpi2 control
	says "tc-bpf | tc-full" control tc-dualpi2 control
	says default_postinst control dualpi2-tools postinst
}

test_a_kernel_newer_than_any_tested_is_named() {
	mkdir -p other/include/generated
	cp /cache/stock/.config other/
	echo '#define UTS_RELEASE "9.10.1"' >other/include/generated/utsrelease.h
	says "Linux 9.10.1 is newer than any" setup/choose-build other
	sed -i 's/9.10.1/7.3.99/' other/include/generated/utsrelease.h
	[[ $(setup/choose-build other) != *newer* ]]
}

test_a_build_says_why_it_leaves_prague_out_and_its_lines_are_plain() {
	make -C /cache/debian13/headers "M=$PWD" sch_csaqm_helpers.o >log
	says "Leaving tcp_prague out, since this kernel lacks Accurate ECN" cat log
	grep -E '^  BINDGEN +[^ ]*bindings_generated.rs$' log
}

test_the_source_of_another_stable_update_is_refused() {
	mkdir other
	sed -E '/^# Linux/s/[0-9]+ Kernel/999 Kernel/' /cache/stock/.config >other/.config
	refuses ".999, but the source in /cache/linux is " setup/rust-metadata other /cache/linux "$PWD/output" any
	[[ ! -e output ]]
}

test_a_kernel_that_standalone_would_be_miscompiled_for_is_refused() {
	local case options
	mkdir other
	for case in X86_32:i386 RISCV:"only x86-64" X86_64,CFI_CLANG:CFI ARM64,CFI:CFI X86_64,RANDSTRUCT:RANDSTRUCT X86_64,KMSAN:KMSAN \
		ARM,CPU_32v7,THUMB2_KERNEL:Thumb-2 ARM,CPU_32v7,CPU_32v6:ARMv6 ARM64,CPU_BIG_ENDIAN:big-endian MIPS,CPU_MIPS32_R2,64BIT:32-bit; do
		IFS=, read -ra options <<<"${case%:*}"
		printf 'CONFIG_%s=y\n' "${options[@]}" >other/.config
		setup/choose-build other | grep "^refuse The standalone build cannot be used: .*${case#*:}"
	done
}

# On the kernel's Rust a panic is an undefined symbol. Standalone, it is linked in or LTO has removed it.
can_panic() { nm -C "$@" | grep -E 'core::.*(panic|_fail)|rust_begin_unwind'; }

# Both builds check for overflow, so any arithmetic or index that could fail would show here.
test_the_modules_cannot_panic() {
	! can_panic /build/stock/*.ko /build/debian13/*.ko || fail "these can panic"
}

# A distribution's struct Qdisc takes 384 bytes, and past 1 KiB in all kmalloc gives twice that.
test_a_plain_instance_fits_one_kibibyte() {
	local name size bytes=384
	for name in Common 'DualPi2<sch_dualpi2::glue::Kernel>'; do
		size=$(llvm-dwarfdump --name "$name" /build/stock/sch_dualpi2_rust.o | grep -oP 'DW_AT_byte_size\s*\(\K\w+' | sort -u)
		((bytes += ${size:?}))
	done
	((bytes <= 1024)) || fail "it takes $bytes"
}

test_the_check_for_panics_can_fail_in_both_builds() {
	local flavour
	sed 's/self.deficits.get_mut(self.turn)?/\&mut self.deficits[self.turn]/' /build/stock/sch_flows.rs >sch_flows.rs
	# With the crates that are built already, for which the folder must be the same.
	for flavour in stock:/cache/stock debian13:/cache/debian13/headers; do
		unshare -m --propagation unchanged bash -ec "cp -a /build/${flavour%:*} built; cp sch_flows.rs built; mount --bind built /build/${flavour%:*}
			make -C ${flavour#*:} M=/build/${flavour%:*} modules-here=sch_flows sch_flows_rust.o"
		can_panic built/sch_flows_rust.o
		rm -r built
	done
}

test_install_honours_destdir_and_prefix_and_uninstall_undoes_it() {
	mkdir target
	ln -s "$CARGO_TARGET_DIR/release" target/
	cp /build/stock/sch_{dualpi2,dualpi2_tree,csaqm}.ko .
	printf '%s.o\n' sch_{dualpi2,dualpi2_tree,csaqm} >modules.order
	local file where=("DESTDIR=$work/a root" PREFIX=/opt/x KDIR=/cache/stock)
	make install "${where[@]}"
	for file in opt/x/bin/dualpi2-top opt/x/share/man/man8/tc-pvpie.8 usr/lib/x86_64-linux-gnu/tc/q_csaqm.so \
		"lib/modules/$(</cache/stock/release)/updates/sch_dualpi2.ko"; do
		[[ -s "$work/a root/$file" ]] || fail "$file is missing"
	done
	grep -q '^ExecStart=/opt/x/sbin/dualpi2-apply' "$work/a root/opt/x/lib/systemd/system/dualpi2@.service"
	make uninstall "${where[@]}"
	[[ ! $(find "$work/a root" ! -type d) ]]
	# A build that left features out has one module, whatever an earlier one left in the folder.
	echo sch_dualpi2.o >modules.order
	make install "${where[@]}"
	diff <(ls "$work/a root"/lib/modules/*/updates) <(echo sch_dualpi2.ko)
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
	local -x TC_LIB_DIR=/build/tc-amd64
	says "qprot qprot_score" offers tc qdisc add dev eth0 root dualpi2 qp
	says "wrr tshift strict" offers tc qdisc add dev eth0 root dualpi2 scheduler ''
	says "pvpie pvmark" offers tc qdisc add dev eth0 root pv
}

test_the_jobs_of_a_test_are_gone_before_the_next_begins() {
	cat >"$work/tests" <<-'END'
		. selftests/tap.sh
		test_first() {
			flock -F "$work/port" bash -c "trap 'sleep 0.3; exit' TERM; touch $work/up; for _ in {1..100}; do sleep 0.1; done" &
			until [[ -e $work/up ]]; do sleep 0.1; done
			false
		}
		test_second() { flock -n "$work/port" true; }
		run_tests
	END
	refuses $'not ok 1 first\nok 2 second' bash "$work/tests"
}

run_tests "$@"
