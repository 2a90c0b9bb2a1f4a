# SPDX-License-Identifier: GPL-2.0
#
# A package of the feed that this folder's parent is. docs/openwrt.md says how to use it, and that
# it has never been built with OpenWrt's SDK.

include $(TOPDIR)/rules.mk
include $(INCLUDE_DIR)/kernel.mk

# The feed is linked, so the source is the checkout that it lies in.
CHECKOUT:=$(realpath $(CURDIR)/../..)

PKG_NAME:=dualpi2
PKG_VERSION:=$(shell cat $(CHECKOUT)/VERSION)
PKG_RELEASE:=1
# A change to any of these prepares and builds it again.
PKG_FILE_DEPENDS:=$(wildcard $(addprefix $(CHECKOUT)/,Cargo.* Kbuild *.rs rust setup tc tools))
PKG_LICENSE:=GPL-2.0-only
PKG_LICENSE_FILES:=LICENSE
PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

SUPPORTED:=@(aarch64||arm_v7||mips||mipsel||x86_64)

define KernelPackage/dualpi2
  SUBMENU:=Network Support
  TITLE:=DualQ Coupled AQM for L4S, in Rust
  DEPENDS:=$(SUPPORTED) +kmod-sched-core
  FILES:=$(PKG_BUILD_DIR)/sch_dualpi2.ko
  AUTOLOAD:=$(call AutoProbe,sch_dualpi2)
endef

define Package/tc-dualpi2
  SECTION:=net
  CATEGORY:=Network
  TITLE:=tc plug-in and SQM scripts for dualpi2
  DEPENDS:=$(SUPPORTED) +kmod-dualpi2 +!PACKAGE_tc-full:tc-bpf
endef

define Package/dualpi2-tools
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Monitor and boot-time setup for dualpi2
  DEPENDS:=$(SUPPORTED) +tc-dualpi2 +kmod-ifb
endef

define Build/Prepare
	$(INSTALL_DIR) $(PKG_BUILD_DIR)
	git -C $(CHECKOUT) archive HEAD | $(TAR) -x -C $(PKG_BUILD_DIR)
endef

# No feed has bindgen, so that is the build machine's own.
define Build/Compile
	+$(KERNEL_MAKE) $(PKG_JOBS) M=$(PKG_BUILD_DIR) FEATURES=gateway modules-here=sch_dualpi2 RUST_BUILD=standalone modules
	+cd $(PKG_BUILD_DIR) && $(CARGO_PKG_VARS) cargo build --locked --profile small --no-default-features \
		-p dualpi2-plugin -p dualpi2-apply --features dualpi2-apply/top
endef

define Package/tc-dualpi2/install
	./lay-out tc-dualpi2 $(PKG_BUILD_DIR)/target/$(RUSTC_TARGET_ARCH)/small $(1)
endef

define Package/dualpi2-tools/install
	./lay-out dualpi2-tools $(PKG_BUILD_DIR)/target/$(RUSTC_TARGET_ARCH)/small $(1)
endef

$(eval $(call KernelPackage,dualpi2))
$(eval $(call BuildPackage,tc-dualpi2))
$(eval $(call BuildPackage,dualpi2-tools))
