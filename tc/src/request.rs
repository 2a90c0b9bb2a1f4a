// SPDX-License-Identifier: GPL-2.0

//! What a command line asks for.

use crate::qdisc::Qdisc;
use crate::show;
use dualpi2_core::aqm::units::{Bytes, Nanos};
use dualpi2_core::control::{self, Limits};
use dualpi2_core::heap::Heap;
use dualpi2_core::uapi::netlink::Writer;
use dualpi2_core::uapi::options::Values;
use dualpi2_core::uapi::ppv::Tvf;

/// What a command line asks for.
pub struct Request {
    pub(crate) qdisc: Qdisc,
    pub values: Values,
    pub(crate) tvfs: Vec<Tvf>,
    /// Remarks for the user.
    pub notes: Vec<String>,
}

pub fn mainline_is_loaded() -> bool {
    std::fs::read_to_string("/sys/module/sch_dualpi2/version")
        .is_ok_and(|version| !version.starts_with("rust-"))
}

impl Request {
    pub(crate) fn new(qdisc: Qdisc) -> Self {
        Self {
            qdisc,
            values: Values::default(),
            tvfs: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// The payload of `TCA_OPTIONS`.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![0; 4096];
        let mut writer = Writer::new(&mut bytes);
        self.qdisc.table().write(&self.values, &mut writer);
        for tvf in &self.tvfs {
            Tvf::write(tvf.class, tvf.points(), &mut writer);
        }
        let length = writer
            .finish()
            .expect("every option at once takes under 2 KiB");
        bytes.truncate(length);
        bytes
    }

    /// Judges it as the module would for a new qdisc, which finds the options that conflict.
    pub fn check_as_new(&self) -> Result<(), String> {
        let (request, mtu) = (self.encode(), Bytes(1514));
        let limits = Limits::initial(mtu);
        let outcome = match self.qdisc {
            Qdisc::DualPi2 => control::dualpi2::create::<Heap>(mtu, Nanos(0))
                .map_err(Into::into)
                .and_then(|dualq| {
                    let mut change = control::dualpi2::Change::default();
                    change.begin(&dualq, limits);
                    change.plan(&request, mtu)
                }),
            Qdisc::Ppv(kind) => control::ppv::create::<Heap>(kind)
                .map_err(Into::into)
                .and_then(|node| {
                    let mut change = control::ppv::Change::default();
                    change.begin(&node, limits);
                    change.plan(kind, &request, mtu)
                }),
        };
        outcome.map_err(|refusal| refusal.to_string())
    }

    /// Refuses an option that the loaded module lacks.
    pub fn check_module(&self) -> Result<(), String> {
        match self.extension() {
            Some(option) if mainline_is_loaded() => Err(format!(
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
