/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The large structures stay opaque: the names that bindgen gives their anonymous unions change
 * with the kernel's version and configuration. Rust reaches their fields by offset, through field.rs.
 */

#define FIELD(name, type, member) \
	RUST_OFFSET_##name = offsetof(type, member), RUST_SIZE_##name = sizeof_field(type, member)
