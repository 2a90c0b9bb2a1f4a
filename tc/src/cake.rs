// SPDX-License-Identifier: GPL-2.0

//! The words of `tc-cake(8)` that are not ours too, since people bring their lines with them.

/// Our word for the same thing.
pub fn synonym(word: &str) -> &str {
    match word {
        "split-gso" => "split_gso",
        "no-split-gso" => "no_split_gso",
        _ => word,
    }
}

/// Whether it asks for what is always so here.
pub fn is_always_so(word: &str) -> bool {
    [
        "besteffort",
        "flowblind",
        "no-ack-filter",
        "nonat",
        "nowash",
        "via-ethernet",
    ]
    .contains(&word)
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
        "flows" | "srchost" | "dsthost" | "hosts" | "dual-srchost" | "dual-dsthost"
        | "triple-isolate" | "nat" => {
            "there is no queue for each flow or host here; \"qprot\" keeps one from spoiling L"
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
