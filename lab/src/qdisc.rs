// SPDX-License-Identifier: GPL-2.0

//! The qdisc under test: a name that the lab knows, or any `tc` line.

use crate::quantity::{as_text, Rate};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

pub const HELP: &str = "\
A qdisc is what would follow `tc qdisc add dev DEV root`, and goes below HTB at the link's rate.
One that holds {rate} shapes for itself, and with `shared` goes under mq. These names stand for more:
  mainline [OPTIONS]      the kernel's C dualpi2
  pie                     with ECN, and dualpi2's target and interval
  fq_codel                marking ECT(1) beyond 1 ms
  cake                    shaping for itself
  fifo                    100 ms of buffer
  subscribers [OPTIONS]   dualpi2-apply's BNG, in which each host is a subscriber with the whole rate
  access-point [OPTIONS]  the same, where all share that rate, three levels down
  libreqos                that access point in HTB, with cake diffserv4 for each subscriber
  auto [OPTIONS]          with a trace: the gateway line in both directions, under dualpi2-apply follow
  fixed PERCENT           with a trace: the same at this part of the mean capacity";

/// What a guest may have besides ours: the kernel's qdiscs, and the examples.
const OTHERS: &str =
    "bfifo blackhole cake cake_mq cbs choke codel drr etf ets flows fq fq_codel fq_pie \
    gred hfsc hhf htb multiq netem noqueue pfifo pfifo_fast pfifo_head_drop pie plug prio qfq red \
    sfb sfq skbprio stale tbf";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Qdisc(String);

impl Qdisc {
    pub fn is_mainline(&self) -> bool {
        self.0.split(' ').next() == Some("mainline")
    }

    /// Whether one of our modules is behind it.
    pub fn is_ours(&self) -> bool {
        !self.is_mainline() && dualpi2_tc::Qdisc::named(&self.words(Rate(1_000_000))[0]).is_some()
    }

    /// The options of the leaves, if it stands for a BNG.
    pub fn of_subscribers(&self) -> Option<&str> {
        let (name, options) = self.0.split_once(' ').unwrap_or((&self.0, ""));
        matches!(name, "subscribers" | "access-point").then_some(options)
    }

    /// If it shapes both directions of a line: the part of the capacity unless that is followed, and further options.
    pub fn of_line(&self) -> Option<(Option<f64>, &str)> {
        match self.0.split_once(' ').unwrap_or((&self.0, "")) {
            ("auto", options) => Some((None, options)),
            ("fixed", percent) => Some((
                Some(
                    percent
                        .trim_end_matches('%')
                        .parse::<f64>()
                        .ok()
                        .filter(|percent| (1.0..=1e4).contains(percent))?
                        / 100.0,
                ),
                "",
            )),
            _ => None,
        }
    }

    pub fn has_access_point(&self) -> bool {
        self.0.starts_with("access-point")
    }

    pub fn is_libreqos(&self) -> bool {
        self.0 == "libreqos"
    }

    /// Refuses a name that no guest has. Stored results and other machines may have any.
    pub fn check_name(&self) -> Result<(), String> {
        let name = self.words(Rate(1_000_000)).remove(0);
        let is_ours = dualpi2_tc::Qdisc::named(&name).is_some();
        match is_ours || OTHERS.split(' ').any(|other| other == name) {
            true => Ok(()),
            false => Err(format!("there is no qdisc {name:?}\n{HELP}")),
        }
    }

    pub fn shapes(&self) -> bool {
        self.0 == "cake"
            || self.is_libreqos()
            || self.of_line().is_some()
            || self.of_subscribers().is_some()
            || self.0.contains("{rate}")
    }

    /// Whether it goes on each transmit queue, under `mq`.
    pub fn needs_mq(&self) -> bool {
        self.shapes() && self.0.split(' ').any(|word| word == "shared")
    }

    /// The same line for a download, which a shaper of CAKE's kind must be told of.
    pub fn for_download(&self) -> Self {
        match self.0.contains("bandwidth {rate}")
            && !self.0.split(' ').any(|word| word == "ingress")
        {
            true => Self(
                self.0
                    .replace("srchost", "dsthost")
                    .replace("per src", "per dst")
                    + " ingress",
            ),
            false => self.clone(),
        }
    }

    /// The arguments for `tc`.
    pub fn words(&self, rate: Rate) -> Vec<String> {
        let line = match self.0.as_str() {
            "pie" => "pie limit 10000 target 15ms tupdate 16ms ecn".into(),
            "fq_codel" => "fq_codel ce_threshold 1ms ce_threshold_selector 0x1/0x1".into(),
            "cake" => "cake bandwidth {rate} besteffort".into(),
            "fifo" => format!("bfifo limit {}", (rate.0 / 80).max(3028)),
            line if self.is_mainline() => line.replacen("mainline", "dualpi2", 1),
            _ if self.of_line().is_some() => "dualpi2 bandwidth {rate} gateway".into(),
            "libreqos" => "cake diffserv4".into(),
            line => self.of_subscribers().map_or(line.into(), |options| {
                format!("dualpi2 {options}").trim().into()
            }),
        };
        line.replace("{rate}", &rate.to_string())
            .split(' ')
            .map(String::from)
            .collect()
    }
}

impl FromStr for Qdisc {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let qdisc = Self(text.split_whitespace().collect::<Vec<_>>().join(" "));
        if qdisc.0.is_empty() || qdisc.0.contains(char::is_control) {
            return Err(format!("{text:?} is not a qdisc\n{HELP}"));
        }
        let words = qdisc.words(Rate(1_000_000));
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        // Mistakes in our own qdiscs' options can be found before any guest boots.
        let Some(ours) = dualpi2_tc::Qdisc::named(words[0]) else {
            return Ok(qdisc);
        };
        let request = ours.parse(&words[1..])?;
        match request.extension() {
            Some(option) if qdisc.is_mainline() => {
                Err(format!("mainline has no option {option:?}"))
            }
            _ => request.check_as_new().map(|()| qdisc),
        }
    }
}

impl fmt::Display for Qdisc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

as_text!(Qdisc);
