#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: layout_check.sh BINDINGS
#
# Prints as C assertions every constant, size, alignment and offset that bindgen put in BINDINGS.
# bindgen asks libclang, and the kernel's own compiler may lay a structure out otherwise.

set -euo pipefail
flat=$(tr -d ' \n' <"$1")

grep -oE 'pubconstRUST_\w+:\w+=[0-9]+;' <<<"$flat" | sed -E 's/pubconst(\w+):\w+=(.*);/static_assert(\1 == \2);/'

# Rust's keywords get an underscore, an opaque type's one field is not C's, and a typedef has no tag.
grep -oE '\["(Size|Alignment|Offset)of(field:)?[A-Za-z0-9_:]+"\]\[[^]]*-[0-9]+usize,?\]' <<<"$flat" |
	sed -E 's/\["Offsetoffield:(\w+)::(\w+)".*-([0-9]+)usize.*/static_assert(offsetof(struct \1, \2) == \3);/
		s/\["Sizeof(\w+)".*-([0-9]+)usize.*/static_assert(sizeof(struct \1) == \2);/
		s/\["Alignmentof(\w+)".*-([0-9]+)usize.*/static_assert(__alignof__(struct \1) == \2);/
		s/, (fn|type|in|ref)_\)/, \1)/
		s/struct (\w+_t)\b/\1/
		s/struct (tcp_cc_info)/union \1/'
