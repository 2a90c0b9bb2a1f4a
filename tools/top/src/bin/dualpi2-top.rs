// SPDX-License-Identifier: GPL-2.0

//! `dualpi2-top` as a program of its own. On a router it is a part of `dualpi2-apply`.

fn main() -> std::process::ExitCode {
    dualpi2_top::command::main()
}
