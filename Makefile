# SPDX-License-Identifier: GPL-2.0
# `make help` lists the targets. Kbuild, beside this file, is what the kernel reads.

KERNEL_RELEASE ?= $(shell uname -r)
KDIR ?= /lib/modules/$(KERNEL_RELEASE)/build
PREFIX ?= /usr/local
export KDIR PREFIX DESTDIR TCDIR

.PHONY: all modules tools install uninstall deb openwrt demo test lint stress bench duel figures matrix clean distclean help
.NOTPARALLEL:

all: modules tools ## Build for this machine's kernel, or for KDIR; honours FEATURES, ARCH, CROSS_COMPILE and RUST_BUILD

modules:
	@+setup/native modules

tools:
	@setup/native tools

install uninstall: ## Install what was built, or remove it; honours KDIR, DESTDIR, PREFIX and TCDIR
	@setup/install $@

deb: ## Build the DKMS and tools packages into build/
	@scripts/toolchain --full scripts/deb

openwrt: ## Build packages for a router into build/openwrt; takes SDK, the folder of OpenWrt's SDK
	@+setup/openwrt "$(SDK)"

demo: ## Show DCTCP and Cubic through a FIFO and through dualpi2, in a guest
	@scripts/demo

test: ## Lint, and run the unit tests and the kselftests
	@scripts/toolchain scripts/test

lint: ## Only lint
	@scripts/toolchain scripts/lint

stress: ## Stress a debug kernel, and fuzz; takes SEED and SECONDS
	@scripts/toolchain scripts/stress $(or $(SEED),1) $(or $(SECONDS),120)

bench: ## Measure cost beside mainline; takes WORKLOADS
	@scripts/toolchain $(if $(filter arm64 openwrt,$(or $(WORKLOADS),arm64)),--full) scripts/bench $(WORKLOADS)

duel: ## List the random links on which ours or a peer is clearly worse; takes SEED, CASES and PEER (cubic for Prague)
	@scripts/lab --duel "$${PEER:-mainline}" --seed "$${SEED:-1}" --cases "$${CASES:-30}"

figures: ## Measure the manual's tables and plots again, or resume that; takes SECTION
	@scripts/figures $(SECTION)

matrix: ## Test on other kernels and architectures, and test installing; takes PARTS
	@scripts/matrix $(PARTS)

clean: ## Remove what was built in this folder
	rm -rf build target *bindings_generated.rs *layout_check.h Module.symvers modules.order
	rm -f target.json *.rlib libmacros.so *.o .*.o *.ko *.mod *.mod.c .*.cmd .*.d

distclean: clean ## Also remove the cache of toolchains and kernels
	rm -rf "$${XDG_CACHE_HOME:-$$HOME/.cache}/dualpi2"

help:
	@sed -n 's/^\([a-z ]*\):.*## /\1\t/p' Makefile | expand -t 20
