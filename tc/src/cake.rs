// SPDX-License-Identifier: GPL-2.0

//! The words of `tc-cake(8)` that are not ours too, since people bring their lines with them.

use crate::request::mainline_is_loaded;
use dualpi2_core::uapi::dualpi2::{NAT, PER, PER_DESTINATION, PER_SOURCE, SPARSE};
use dualpi2_core::uapi::options::Spec;

/// Our word for the same thing.
pub fn synonym(word: &str) -> &str {
    match word {
        "split-gso" => "split_gso",
        "no-split-gso" => "no_split_gso",
        _ => word,
    }
}

/// The options that come to the same.
pub fn options(word: &str) -> Option<&'static [(&'static Spec, i64)]> {
    Some(match word {
        "srchost" => &[(&PER, PER_SOURCE)],
        "dsthost" => &[(&PER, PER_DESTINATION)],
        "dual-srchost" => &[(&PER, PER_SOURCE), (&SPARSE, 1)],
        "dual-dsthost" => &[(&PER, PER_DESTINATION), (&SPARSE, 1)],
        // Mainline's module is always so, and would refuse to be told.
        "flowblind" | "nonat" if mainline_is_loaded() => &[],
        "flowblind" => &[(&PER, 0), (&SPARSE, 0)],
        "nonat" => &[(&NAT, 0)],
        "besteffort" | "no-ack-filter" | "nowash" | "via-ethernet" => &[],
        _ => return None,
    })
}

/// The nearest that we have, or why there is nothing.
pub fn advice(word: &str) -> Option<&'static str> {
    Some(match word {
        "datacentre" => "use \"max_rtt 100us\"",
        "lan" => "use \"max_rtt 1ms\"",
        "metro" => "use \"max_rtt 10ms\"",
        "regional" => "use \"max_rtt 30ms\"",
        "internet" => "leave it out, as the defaults suit round trips up to 100ms",
        "oceanic" => "use \"max_rtt 300ms\"",
        "satellite" => "use \"max_rtt 1s\"",
        "interplanetary" => "use a long target, such as \"target 1000s\"",
        "flows" => "there is no queue for each flow here; \"sparse\" sends thin flows first",
        "hosts" | "triple-isolate" => {
            "say which end is the host with \"per src\" or \"per dst\", or use \"gateway\""
        }
        "diffserv3" | "diffserv4" | "diffserv8" | "precedence" => {
            "there are no tiers here; \"nqb DSCP,...\" puts the codepoints that you name in L"
        }
        "fwmark" => "use a filter, such as fw, that names the class :1 or :3",
        "wash" => "the DSCP is never changed here; a filter with the action pedit can clear it",
        "ack-filter" | "ack-filter-aggressive" => {
            "no ACK is dropped here, since L4S senders need the feedback in each"
        }
        "autorate-ingress" => {
            "the rate is not estimated here; give \"bandwidth\", which can be changed at any time"
        }
        _ => return None,
    })
}
