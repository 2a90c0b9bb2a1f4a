// SPDX-License-Identifier: GPL-2.0

//! What a filter does to packets, as far as its dump tells.

use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_netlink::{encode, terminated, text, word, Message};

/// The parents of the filters for what a device receives, and for what it sends.
pub const INGRESS: u32 = 0xffff_fff2;
pub const EGRESS: u32 = 0xffff_fff3;
/// Our filter comes late, since it takes every packet.
pub const PREFERENCE: u32 = 65_000;

const TCA_CHAIN: u16 = 11;
pub const TCA_MATCHALL_ACT: u16 = 2;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_ACT_COOKIE: u16 = 6;
const TCA_MIRRED_PARMS: u16 = 2;
const TCA_EGRESS_REDIR: u32 = 1;
const TC_ACT_STOLEN: u32 = 4;
/// The verdict that `tc` calls `continue`.
pub const TC_ACT_UNSPEC: u32 = u32::MAX;

pub const ETH_P_ALL: u16 = libc::ETH_P_ALL as u16;
/// The protocols that a download comes in: all, IPv4, IPv6, VLAN and PPPoE.
const PROTOCOLS: [u16; 5] = [ETH_P_ALL, 0x0800, 0x86dd, 0x8100, 0x8864];

pub struct Action<'a>(&'a [u8]);

impl Action<'_> {
    /// The attributes of a list of actions, each given by its kind and its options.
    pub fn encode(actions: &[(&str, &[u8])], cookie: &[u8]) -> Vec<u8> {
        encode(|out| {
            for (nth, (kind, options)) in (1..).zip(actions) {
                out.nest(nth, |out| {
                    out.put(TCA_ACT_KIND, &terminated(kind));
                    out.nest(TCA_ACT_OPTIONS, |out| out.raw(options));
                    if !cookie.is_empty() {
                        out.put(TCA_ACT_COOKIE, cookie);
                    }
                });
            }
        })
    }

    pub fn cookie(&self) -> &[u8] {
        Attributes(self.0).first(TCA_ACT_COOKIE).unwrap_or_default()
    }

    pub fn option(&self, attribute: u16) -> Option<&[u8]> {
        Attributes(Attributes(self.0).first(TCA_ACT_OPTIONS)?).first(attribute)
    }

    fn kind(&self) -> String {
        text(Attributes(self.0).first(TCA_ACT_KIND).unwrap_or_default())
    }

    fn parameter(&self, attribute: u16, offset: usize) -> Option<u32> {
        word(self.option(attribute)?, offset)
    }

    fn verdict(&self) -> Option<u32> {
        match self.kind().as_str() {
            "police" => self.parameter(5, 0),
            "connmark" | "csum" | "ct" => self.parameter(1, 8),
            "ctinfo" => self.parameter(3, 8),
            _ => self.parameter(2, 8),
        }
    }

    /// The device that it sends packets to, which is 0 once that has been deleted.
    fn target(&self) -> Option<u32> {
        self.parameter(TCA_MIRRED_PARMS, 24)
            .filter(|_| self.kind() == "mirred")
    }
}

#[derive(Clone, Debug)]
pub struct Filter(pub Message);

impl Filter {
    /// Our filter, or with no target just its place.
    pub fn redirect(ifindex: u32, target: Option<(u32, &[u8])>) -> Message {
        let attributes = target.map(|(target, cookie)| {
            let mirred = [0, 0, TC_ACT_STOLEN, 0, 0, TCA_EGRESS_REDIR, target];
            let mirred =
                encode(|out| out.put(TCA_MIRRED_PARMS, &mirred.map(u32::to_ne_bytes).concat()));
            let actions = Action::encode(&[("mirred", &mirred)], cookie);
            Message::attributes_for(
                "matchall",
                &encode(|out| out.nest(TCA_MATCHALL_ACT, |out| out.raw(&actions))),
            )
        });
        Message {
            ifindex,
            handle: 0,
            parent: INGRESS,
            info: (PREFERENCE << 16) | u32::from(ETH_P_ALL.to_be()),
            attributes: attributes.unwrap_or_default(),
        }
    }

    /// How to take it off a device.
    pub fn remedy(&self, device: &str) -> String {
        let side = if self.0.parent == INGRESS {
            "ingress"
        } else {
            "egress"
        };
        format!(
            "remove it with `tc filter del dev {device} {side} pref {}`",
            self.preference()
        )
    }

    pub fn preference(&self) -> u32 {
        self.0.info >> 16
    }

    fn protocol(&self) -> u16 {
        u16::from_be(self.0.info as u16)
    }

    /// Other chains see only the packets that are sent there.
    pub fn is_in_first_chain(&self) -> bool {
        let chain = self.0.attribute(TCA_CHAIN);
        chain.and_then(|chain| word(chain, 0)).unwrap_or(0) == 0
    }

    fn options(&self) -> &[u8] {
        self.0.options()
    }

    pub fn actions(&self) -> Vec<Action<'_>> {
        let attribute = match self.0.kind().as_str() {
            "bpf" => 1,
            "matchall" => TCA_MATCHALL_ACT,
            "basic" | "flower" => 3,
            "fw" => 4,
            "u32" => 7,
            _ => return Vec::new(),
        };
        let list = Attributes(
            Attributes(self.options())
                .first(attribute)
                .unwrap_or_default(),
        );
        list.flatten().map(|(_, action)| Action(action)).collect()
    }

    pub fn sends_to(&self, ifindex: u32) -> bool {
        let mut targets = self.actions().into_iter().map(|action| action.target());
        targets.any(|target| target == Some(ifindex))
    }

    /// The target and cookie, if it has the place and the form of ours.
    pub fn as_redirect(&self) -> Option<(u32, Vec<u8>)> {
        let [action] = &self.actions()[..] else {
            return None;
        };
        let is_like_ours = self.0.info == Self::redirect(0, None).info
            && self.is_in_first_chain()
            && self.0.kind() == "matchall"
            && action.parameter(TCA_MIRRED_PARMS, 20) == Some(TCA_EGRESS_REDIR);
        is_like_ours.then_some((action.target()?, action.cookie().into()))
    }

    fn matches_everything(&self) -> bool {
        let options = self.options();
        let has_only = |kinds: &[u16]| {
            let mut attributes = Attributes(options).flatten();
            attributes.all(|(kind, _)| kinds.contains(&kind))
        };
        // Keys of 16 bytes, each beginning with its mask, follow a header of the same size.
        let has_no_mask = |selector: &[u8]| {
            let mut keys = selector.chunks(16).skip(1);
            keys.all(|key| word(key, 0) == Some(0))
        };
        match self.0.kind().as_str() {
            _ if options.is_empty() => false,
            "matchall" => true,
            // No ematch.
            "basic" => Attributes(options).first(2).is_none(),
            // A class, actions, the protocol, flags and a count of offloads.
            "flower" => has_only(&[1, 3, 8, 22, 86]),
            // No link, device or mark.
            "u32" => {
                [3, 8, 10]
                    .iter()
                    .all(|&kind| Attributes(options).first(kind).is_none())
                    && Attributes(options).first(5).is_some_and(has_no_mask)
            }
            _ => false,
        }
    }

    /// Whether it surely keeps the download from the filters after it.
    pub fn takes_everything(&self) -> bool {
        let verdict = self.actions().last().and_then(Action::verdict);
        PROTOCOLS.contains(&self.protocol())
            && self.matches_everything()
            && verdict != Some(TC_ACT_UNSPEC)
    }
}
