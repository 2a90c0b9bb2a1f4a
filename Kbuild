# SPDX-License-Identifier: GPL-2.0

modules-here := sch_dualpi2 sch_dualpi2_tree sch_csaqm
include $(src)/rust/net/Kbuild.include
