// SPDX-License-Identifier: GPL-2.0

//! rustc insists on a crate of this name. It is empty: `memcpy` and its kin are the kernel's, and
//! a 64-bit division on a 32-bit machine fails to link, as it does in C.

#![allow(internal_features)]
#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_builtins]
#![no_std]
