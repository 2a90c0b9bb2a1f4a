// SPDX-License-Identifier: GPL-2.0

#include "bindings.h"
/* Asserts that the compiler agrees with every offset and size that bindgen found. */
#include "layout_check.h"
