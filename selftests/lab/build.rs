// SPDX-License-Identifier: GPL-2.0

//! Compiles the probe.

use std::{env, process::Command};

fn main() {
    println!("cargo::rerun-if-changed=probe.bpf.c");
    let output = format!(
        "{}/probe.bpf.o",
        env::var("OUT_DIR").expect("cargo sets OUT_DIR")
    );
    let includes = format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH);
    let status = Command::new("clang")
        .args([
            "-target",
            "bpf",
            "-O2",
            "-g",
            "-Wall",
            "-Werror",
            &includes,
            "-c",
            "probe.bpf.c",
            "-o",
            &output,
        ])
        .status()
        .expect("the lab's probe needs clang");
    assert!(status.success(), "clang could not compile the probe");
}
