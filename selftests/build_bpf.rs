// SPDX-License-Identifier: GPL-2.0

//! The build script of the lab and of the test tool: compiles each `*.bpf.c` of the package.

use std::{env, fs, process::Command};

fn main() {
    let out = env::var("OUT_DIR").expect("cargo sets OUT_DIR");
    let includes = format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH);
    let names = fs::read_dir(".")
        .expect("the package can be read")
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    for source in names.filter(|name| name.ends_with(".bpf.c")) {
        println!("cargo::rerun-if-changed={source}");
        let object = format!("{out}/{}", source.replace(".bpf.c", ".bpf.o"));
        let status = Command::new("clang")
            .args(["-target", "bpf", "-O2", "-g", "-Wall", "-Werror", &includes])
            .args(["-c", &source, "-o", &object])
            .status()
            .expect("the BPF programs need clang");
        assert!(status.success(), "clang could not compile {source}");
    }
}
