// SPDX-License-Identifier: GPL-2.0

//! What a command line asks for.

use crate::qdisc::Qdisc;
use crate::{show, Settings};
use dualpi2_core::common::control::Limits;
use dualpi2_core::common::units::Bytes;
use dualpi2_core::heap::{encode, Heap};
use dualpi2_core::ppv::control;
use dualpi2_core::uapi::options::Values;
use dualpi2_core::uapi::{ppv::Tvf, tree};

/// What a command line asks for.
pub struct Request {
    pub(crate) qdisc: Qdisc,
    pub values: Values,
    /// The options that only a class has.
    pub(crate) class: Values,
    pub(crate) tvfs: Vec<Tvf>,
    /// Remarks for the user.
    pub notes: Vec<String>,
}

pub fn mainline_is_loaded() -> bool {
    let module = std::path::Path::new("/sys/module/sch_dualpi2");
    // OpenWrt strips versions, and 1.0.0 has no parameter.
    let has_our_version = || {
        std::fs::read_to_string(module.join("version"))
            .is_ok_and(|version| version.starts_with("rust-"))
    };
    module.exists() && !module.join("parameters/extensions").exists() && !has_our_version()
}

impl Request {
    pub(crate) fn new(qdisc: Qdisc) -> Self {
        Self {
            qdisc,
            values: Values::default(),
            class: Values::default(),
            tvfs: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// The payload of `TCA_OPTIONS`.
    pub fn encode(&self) -> Vec<u8> {
        match self.qdisc {
            Qdisc::Tree => encode(|out| {
                tree::TABLE.write(&self.class, out);
                out.nest(tree::LEAF, |out| out.raw(&self.encode_leaf()));
            }),
            _ => self.encode_leaf(),
        }
    }

    pub(crate) fn encode_leaf(&self) -> Vec<u8> {
        encode(|out| {
            self.qdisc.table().write(&self.values, out);
            for tvf in &self.tvfs {
                Tvf::write(tvf.class, tvf.points(), out);
            }
        })
    }

    /// Judges it as the module would for a new qdisc, which finds the options that conflict.
    pub fn check_as_new(&self) -> Result<(), String> {
        let Qdisc::Ppv(kind) = self.qdisc else {
            return Settings::of_new(self).map(drop);
        };
        let mtu = Bytes(1514);
        let outcome = control::create::<Heap>(kind)
            .map_err(Into::into)
            .and_then(|node| {
                let mut change = control::Change::default();
                change.begin(&node, Limits::initial(mtu));
                change.plan(kind, &self.encode(), mtu)
            });
        outcome.map_err(|refusal| refusal.to_string())
    }

    /// Refuses an option that the loaded module lacks.
    pub fn check_module(&self) -> Result<(), String> {
        match self.extension() {
            Some(option) if self.qdisc == Qdisc::DualPi2 && mainline_is_loaded() => Err(format!(
                "\"{option}\" needs the Rust sch_dualpi2 module, but the kernel's own is loaded"
            )),
            _ => Ok(()),
        }
    }

    /// The first option that mainline's module lacks.
    pub fn extension(&self) -> Option<String> {
        let (spec, value) = self
            .qdisc
            .table()
            .given(&self.values)
            .find(|(spec, _)| spec.extension)?;
        Some(show::text(spec, value))
    }
}
