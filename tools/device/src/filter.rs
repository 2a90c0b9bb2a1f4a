// SPDX-License-Identifier: GPL-2.0

//! What a filter does to packets, as far as its dump tells.

use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_netlink::{emitted, encode, terminated, text, word, Message};
use netlink_packet_core::Parseable;
use netlink_packet_route::tc::{
    TcActionGeneric, TcActionGenericBuffer, TcActionType, TcMirror, TcMirrorActionType,
    TcMirrorBuffer, TcU32Selector, TcU32SelectorBuffer,
};

/// The parents of the filters for what a device receives, and for what it sends.
pub const INGRESS: u32 = 0xffff_fff2;
pub const EGRESS: u32 = 0xffff_fff3;
/// Our filter comes late, since it takes every packet.
pub const PREFERENCE: u32 = 65_000;
/// So does the subscribers' classifier on egress.
pub const CLASSIFIER_PREFERENCE: u32 = 64_988;

const TCA_CHAIN: u16 = 11;
const TCA_MATCHALL_ACT: u16 = 2;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_ACT_COOKIE: u16 = 6;
const TCA_MIRRED_PARMS: u16 = 2;
const TCA_POLICE_RESULT: u16 = 5;
const TCA_BASIC_EMATCHES: u16 = 2;
const TCA_FLOWER_CLASSID: u16 = 1;
const TCA_FLOWER_ACT: u16 = 3;
const TCA_FLOWER_KEY_ETH_TYPE: u16 = 8;
const TCA_FLOWER_FLAGS: u16 = 22;
const TCA_FLOWER_IN_HW_COUNT: u16 = 86;
const TCA_U32_LINK: u16 = 3;
const TCA_U32_SEL: u16 = 5;
const TCA_U32_INDEV: u16 = 8;
const TCA_U32_MARK: u16 = 10;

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

    /// Whether packets go on to the next filter after it.
    fn continues(&self) -> Option<bool> {
        // The attribute that has each kind's parameters.
        let attribute = match self.kind().as_str() {
            "police" => {
                return Some(
                    word(self.option(TCA_POLICE_RESULT)?)? as i32
                        == i32::from(TcActionType::Unspec),
                )
            }
            "connmark" | "csum" | "ct" => 1,
            "ctinfo" => 3,
            _ => 2,
        };
        let generic = TcActionGeneric::parse(
            &TcActionGenericBuffer::new_checked(self.option(attribute)?).ok()?,
        )
        .ok()?;
        Some(generic.action == TcActionType::Unspec)
    }

    /// Its `ifindex` is 0 once the device that it sends packets to has been deleted.
    fn mirror(&self) -> Option<TcMirror> {
        let parameters = self
            .option(TCA_MIRRED_PARMS)
            .filter(|_| self.kind() == "mirred")?;
        TcMirror::parse(&TcMirrorBuffer::new_checked(parameters).ok()?).ok()
    }

    fn target(&self) -> Option<u32> {
        self.mirror().map(|mirror| mirror.ifindex)
    }
}

#[derive(Clone, Debug)]
pub struct Filter(pub Message);

impl Filter {
    /// Our filter, or with no target just its place.
    pub fn redirect(ifindex: u32, target: Option<(u32, &[u8])>) -> Message {
        let attributes = target.map(|(target, cookie)| {
            let mut mirror = TcMirror::default();
            (mirror.generic.action, mirror.eaction, mirror.ifindex) = (
                TcActionType::Stolen,
                TcMirrorActionType::EgressRedir,
                target,
            );
            let mirred = encode(|out| out.put(TCA_MIRRED_PARMS, &emitted(&mirror)));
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

    /// How to get it out of our way.
    pub fn remedy(&self, device: &str) -> String {
        let side = if self.0.parent == INGRESS {
            "ingress"
        } else {
            "egress"
        };
        // Such a filter restores a connection's DSCP or mark, which the tiers need.
        let restores =
            |action: &Action<'_>| matches!(action.kind().as_str(), "ctinfo" | "connmark");
        if self.preference() < PREFERENCE && self.actions().last().is_some_and(restores) {
            return "add it again with `continue` after its action, so that packets go on to ours"
                .into();
        }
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

    pub fn is_our_classifier(&self) -> bool {
        self.is_in_first_chain()
            && self.preference() == CLASSIFIER_PREFERENCE
            && self.0.kind() == "dualpi2"
    }

    /// Other chains see only the packets that are sent there.
    pub fn is_in_first_chain(&self) -> bool {
        let chain = self.0.attribute(TCA_CHAIN);
        chain.and_then(word).unwrap_or(0) == 0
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

    /// The devices that it redirects or mirrors packets to.
    pub fn targets(&self) -> Vec<u32> {
        self.actions().iter().filter_map(Action::target).collect()
    }

    pub fn sends_to(&self, ifindex: u32) -> bool {
        self.targets().contains(&ifindex)
    }

    /// The target and cookie, if it has the place and the form of ours.
    pub fn as_redirect(&self) -> Option<(u32, Vec<u8>)> {
        let [action] = &self.actions()[..] else {
            return None;
        };
        let is_like_ours = self.0.info == Self::redirect(0, None).info
            && self.is_in_first_chain()
            && self.0.kind() == "matchall"
            && action.mirror()?.eaction == TcMirrorActionType::EgressRedir;
        is_like_ours.then_some((action.target()?, action.cookie().into()))
    }

    fn matches_everything(&self) -> bool {
        let options = self.options();
        let has_only = |kinds: &[u16]| {
            let mut attributes = Attributes(options).flatten();
            attributes.all(|(kind, _)| kinds.contains(&kind))
        };
        let has_no_mask = |selector: &[u8]| {
            let selector = TcU32SelectorBuffer::new_checked(selector)
                .and_then(|buffer| TcU32Selector::parse(&buffer));
            selector.is_ok_and(|selector| selector.keys.iter().all(|key| key.mask == 0))
        };
        match self.0.kind().as_str() {
            _ if options.is_empty() => false,
            "matchall" => true,
            "basic" => Attributes(options).first(TCA_BASIC_EMATCHES).is_none(),
            "flower" => has_only(&[
                TCA_FLOWER_CLASSID,
                TCA_FLOWER_ACT,
                TCA_FLOWER_KEY_ETH_TYPE,
                TCA_FLOWER_FLAGS,
                TCA_FLOWER_IN_HW_COUNT,
            ]),
            "u32" => {
                [TCA_U32_LINK, TCA_U32_INDEV, TCA_U32_MARK]
                    .iter()
                    .all(|&kind| Attributes(options).first(kind).is_none())
                    && Attributes(options)
                        .first(TCA_U32_SEL)
                        .is_some_and(has_no_mask)
            }
            _ => false,
        }
    }

    /// Whether it surely keeps the download from the filters after it.
    pub fn takes_everything(&self) -> bool {
        let continues = self.actions().last().and_then(Action::continues);
        PROTOCOLS.contains(&self.protocol()) && self.matches_everything() && continues != Some(true)
    }
}
