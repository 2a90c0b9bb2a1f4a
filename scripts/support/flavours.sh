# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# The kernels that the modules are tested on. Each lives in /cache/FLAVOUR.

# unpack_modules ROOT RELEASE FOLDER NAME...: with all they need, and a file `order`.
unpack_modules() {
	local module
	mkdir -p "$3"
	for module in $(modprobe -d "$1" -S "$2" -Da "${@:4}" 2>/dev/null | awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
		xz -dcf "$module" >"$3/$(basename "$module" .xz)"
		basename "$module" .xz >>"$3/order"
	done
}

BOOT_MODULES=(virtio_pci 9pnet_virtio 9p)

# flavour NAME sets:
#   suite, tree    where it comes from, and where its source is unpacked
#   debian         for Debian's own binary kernels, their name for it; empty for those built here
#   arch           Debian's name for the architecture
#   way            kernel or standalone, as for RUST_BUILD
#   fragments      the files of scripts/support/config that configure one built here
#   make_flags     what Kbuild needs for it
#   kernel, kdir   its folder, and the one to build modules in
flavour() {
	suite=trixie-backports tree=/cache/linux debian='' arch=amd64 way=kernel fragments=() make_flags=()
	kernel=/cache/$1 kdir=/cache/$1
	case $1 in
	stock) debian=amd64 ;;
	stock-standalone) debian=amd64 way=standalone kernel=/cache/stock kdir=/cache/stock ;;
	arm64) debian=arm64 arch=arm64 ;;
	uml) fragments=(common uml) make_flags=(ARCH=um) ;;
	lts) fragments=(common x86) suite=trixie tree=/cache/linux-lts ;;
	debug) fragments=(common x86 debug) make_flags=(LLVM=1) ;;
	armv7) fragments=(armv7) arch=armhf ;;
	debian13) debian=amd64 suite=trixie ;;
	debian13-arm64) debian=arm64 suite=trixie arch=arm64 ;;
	debian13-armhf) debian=armmp suite=trixie arch=armhf ;;
	debian12) debian=amd64 suite=bookworm ;;
	debian12-mipsel) debian=4kc-malta suite=bookworm arch=mipsel ;;
	*) die "unknown kernel '$1': see scripts/support/flavours.sh" ;;
	esac
	architecture $arch
	[[ $arch == amd64 ]] || make_flags+=("ARCH=$linux_arch" "CROSS_COMPILE=$triplet-")
	if [[ $1 == debian1* ]]; then
		# Debian 12's headers would ask for its own compiler.
		way=standalone tree='' kdir=$kernel/headers make_flags+=("CC=$triplet-gcc")
	elif [[ -e $kernel/release ]]; then
		make_flags+=("KERNELRELEASE=$(<"$kernel/release")")
	fi
	make_flags+=("RUST_BUILD=$way")
}

# architecture DEBIAN_NAME sets the names that others have for it, its emulator, and the newest
# suite that has it.
architecture() {
	userland=trixie console=ttyAMA0
	case $1 in
	# Until its generator is seeded, a kernel makes every random number the slow way.
	amd64) linux_arch=x86 triplet=x86_64-linux-gnu rust_target=x86_64-unknown-linux-gnu
		console=ttyS0 qemu=(qemu-system-x86_64 -cpu "Nehalem,+rdrand" -m 4G) ;;
	arm64) linux_arch=arm64 triplet=aarch64-linux-gnu rust_target=aarch64-unknown-linux-gnu
		qemu=(qemu-system-aarch64 -machine virt -cpu cortex-a57 -m 3G) ;;
	armhf) linux_arch=arm triplet=arm-linux-gnueabihf rust_target=armv7-unknown-linux-gnueabihf
		qemu=(qemu-system-arm -machine "virt,highmem=off" -cpu cortex-a15 -m 2G) ;;
	mipsel) linux_arch=mips triplet=mipsel-linux-gnu rust_target=mipsel-unknown-linux-gnu
		userland=bookworm console=ttyS0 qemu=(qemu-system-mipsel -machine malta -cpu 24Kf -m 2G) ;;
	*) die "unknown architecture '$1': choose amd64, arm64, armhf or mipsel" ;;
	esac
}
