# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# The kernels that the modules are tested on. Each lives in /cache/FLAVOUR.

# unpack_modules ROOT RELEASE FOLDER NAME...: with all they need, and a file `order`.
unpack_modules() {
	local module
	mkdir -p "$3"
	for module in $(modprobe -d "$1" -S "$2" -Da "${@:4}" 2>/dev/null | awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
		xz -dc "$module" >"$3/$(basename "$module" .xz)"
		basename "$module" .xz >>"$3/order"
	done
}

BOOT_MODULES=(virtio_pci 9pnet_virtio 9p)

# flavour NAME sets:
#   suite, tree    where its source comes from, and where that is unpacked
#   debian_arch    for Debian's own binary kernels; empty for those built here
#   fragments      the files of scripts/config that configure one built here
#   make_flags     what Kbuild needs for it
flavour() {
	suite=trixie-backports tree=/cache/linux debian_arch='' fragments=() make_flags=()
	case $1 in
	stock) debian_arch=amd64 ;;
	arm64) debian_arch=arm64 make_flags=(ARCH=arm64 CROSS_COMPILE=aarch64-linux-gnu-) ;;
	uml) fragments=(common uml) make_flags=(ARCH=um) ;;
	lts) fragments=(common x86) suite=trixie tree=/cache/linux-lts ;;
	debug) fragments=(common x86 debug) make_flags=(LLVM=1) ;;
	armv7) fragments=(armv7) make_flags=(ARCH=arm CROSS_COMPILE=arm-linux-gnueabihf-) ;;
	*) die "unknown kernel '$1': choose stock, uml, debug, lts, arm64 or armv7" ;;
	esac
	kernel=/cache/$1
	[[ ! -e $kernel/release ]] || make_flags+=("KERNELRELEASE=$(<"$kernel/release")")
}
