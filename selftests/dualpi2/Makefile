# SPDX-License-Identifier: GPL-2.0
# For a copy of selftests/ inside a kernel's tools/testing/selftests.

TEST_PROGS := $(wildcard *.sh)
TEST_INCLUDES := ../bng.sh ../classes.sh ../lib.sh ../path.sh ../tap.sh

include ../../lib.mk
