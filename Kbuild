# SPDX-License-Identifier: GPL-2.0

modules-here := sch_dualpi2 sch_csaqm
include $(src)/rust/net/Kbuild.include
