# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Installs into a clean system as an operator would. After each step that system boots under QEMU,
# with systemd, and checks itself with `check`. The steps run in a chroot, as compiling under
# emulation would take hours; that needs real root.

# shellcheck source=setup/lib.sh
. setup/lib.sh
# shellcheck source=scripts/support/host.sh
. scripts/support/host.sh
((EUID == 0)) || die "this needs root"

build=$(host_build "$PWD")
root=$build/clean-$$
inside() {
	scripts/support/enter "$root" "$(host_cache)/cargo:/cache/cargo" -- env -u CARGO_TARGET_DIR -C /root DEBIAN_FRONTEND=noninteractive INITRD=No \
		PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin bash -ec "$1"
}
step() { say "$1" && logged "$root.log" inside "$2"; }
boots() { scripts/toolchain scripts/guest --installed "/build/clean-$$" "$1" /src/selftests/install/check "$2"; }
# shellcheck disable=SC2034
apt="apt-get -y --no-install-recommends install"

# make_root SUITE
make_root() {
	SUITE=$1 scripts/support/bootstrap "$root" systemd udev kmod iproute2 busybox-static mount ca-certificates git make jq
	git bundle create -q "$root/root/dualpi2.bundle" HEAD
	inside 'apt-get -qq update'
}
