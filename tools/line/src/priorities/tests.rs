// SPDX-License-Identifier: GPL-2.0

use super::firewall::{check, clashes};
use crate::Config;

const HOUSE: &str = r#"version = 1
upload = "bandwidth 19mbit gateway"
download = "bandwidth 92mbit ingress gateway diffserv8"
[[device]]
name = "laptop"
mac = ["02-00-5E-10-00-01", "0200.5e10.0002"]
tier = "Video"
[[device]]
name = "tv"
address = "192.168.1.64/26"
[[rule]]
name = "torrents"
port = ["6881-6889", 51413]
tier = "bulk"
"#;

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(text.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn rules_turn_tiers_on_where_there_are_none_and_then_the_dscp_does_not_count() {
    let config = parse(HOUSE).unwrap();
    let [upload, download] = (config.directions()).map(|(_, it)| it.unwrap().words().join(" "));
    assert!(
        upload.ends_with("gateway diffserv4 no_dscp ctmark 0xff000000"),
        "{upload}"
    );
    assert!(
        download.ends_with("diffserv8 ctmark 0xff000000"),
        "{download}"
    );
    assert_eq!(config.warnings(), [""; 0]);
    assert_eq!(
        config.describe_priorities(),
        [
            "device laptop, mac 02:00:5e:10:00:01",
            "device laptop, mac 02:00:5e:10:00:02",
            "device tv, address 192.168.1.64/26",
            "rule \"torrents\", bulk for protocol tcp, udp port 6881-6889, 51413",
            "rule \"laptop\", video for device laptop",
        ]
    );
}

#[test]
fn a_mistake_gets_its_line_and_cause() {
    for (from, to, error) in [
        (
            "\"Video\"",
            "\"first\"",
            "line 7: \"first\" is no tier; there are bulk,",
        ),
        (
            "02-00",
            "03-00",
            "line 6: \"03-00-5E-10-00-01\" is a multicast",
        ),
        ("-01\"", "\"", "line 6: \"02-00-5E-10-00\" is no MAC"),
        (
            ".64/26",
            ".65/26",
            "line 10: \"192.168.1.65/26\" is ambiguous",
        ),
        ("51413", "514130", "line 13: \"514130\" is no port"),
        ("[\"6881-6889\", 51413]", "[]", "line 13: an empty list"),
        ("\"tv\"", "\"laptop\"", "line 8: line 4 has the name"),
        (
            "address = \"192.168.1.64/26\"",
            "",
            "line 8: \"tv\" needs a mac",
        ),
        (
            "address = \"192.168.1.64/26\"",
            "mac = '02:00:5e:10:00:02'",
            "line 8: \"tv\" has a MAC of",
        ),
        (
            "name = \"torrents\"",
            "device = 'pc'",
            "line 11: no [[device]] has the name \"pc\"",
        ),
        (
            "[[rule]]",
            "[rule]",
            "line 11: begin each rule with [[rule]]",
        ),
        (
            "\"bulk\"",
            "'bulk'\nctmark = 0xff00",
            "line 15: ctmark is no key of a [[rule]]; move it to the top",
        ),
        (
            "tier = \"Video\"",
            "bandwidth = '2mbit'",
            "line 7: a [[device]] has no bandwidth; see",
        ),
        ("port", "ports", "line 13: unknown field `ports`"),
        (
            "upload",
            "ctmark = 0xf0f\nupload",
            "line 2: ctmark takes eight bits",
        ),
        (
            "upload",
            "ctmark = 0\nupload",
            "line 2: ctmark takes eight bits",
        ),
        (
            "diffserv8",
            "ctmark 0xff",
            "line 3: with devices or rules, ctmark",
        ),
    ] {
        let message = parse(&HOUSE.replace(from, to)).err().unwrap();
        assert!(message.starts_with(error), "{message}");
    }
}

#[test]
fn what_can_never_match_is_named_and_nothing_else() {
    for (rule, warning) in [
        (
            "port = 6885\nprotocol = 'udp'",
            "line 15: this rule can never match, as the rule on line 11",
        ),
        ("port = 7\nprotocol = 'icmp'", "its protocol has no ports"),
        (
            "device = 'tv'\nprefix = '2001:db8::/32'",
            "different IP versions",
        ),
        (
            "name = 'games'",
            "line 15: the rule for \"games\" matches everything",
        ),
        (
            "prefix = ['0.0.0.0/0', '::/0']",
            "line 4: the rule for \"laptop\" can never match, as the rule on line 15",
        ),
        (
            "prefix = '::/0'\n[[device]]\nname = 'box'\naddress = '192.168.1.70'",
            "192.168.1.70 can never match \"box\"",
        ),
        ("port = '6885-6890'", ""),
        ("protocol = 'udp'", ""),
        ("device = 'laptop'\nprefix = '2001:db8::/32'", ""),
    ] {
        let config = parse(&format!("{HOUSE}[[rule]]\ntier = 'voice'\n{rule}")).unwrap();
        let warnings = config.warnings().concat();
        assert!(warnings.contains(warning), "{rule}: {warnings}");
        assert_eq!(warnings.is_empty(), warning.is_empty(), "{warnings}");
    }
    let config = parse(&HOUSE.replace("diffserv8", "besteffort")).unwrap();
    assert!(config.warnings().concat().contains("has no tiers"));
}

#[test]
fn a_firewalls_rule_clashes_if_it_sees_or_overwrites_our_bits() {
    for (rule, expected) in [
        ("ct mark 0x00000001 accept", true),
        ("meta l4proto udp meta mark set ct mark", true),
        ("ct mark vmap { 0x00000001 : accept }", true),
        ("ct mark & 0x01000000 == 0x00000000 accept", true),
        ("ct mark set ip dscp | 0x00000080", true),
        ("ct mark set ct mark & 0x00ffff01 | 0x00000001", true),
        ("ct mark set ct mark | 0x01000000", true),
        (
            "ct mark & 0x000000ff == 0x00000001 meta mark set ct mark",
            true,
        ),
        ("ct mark set ct mark & 0xffffff01 | 0x00000001", false),
        ("ct mark set ct mark | 0x00000100", false),
        ("meta mark set ct mark & 0x00003f00", false),
        ("ct state new ct mark set meta mark & 0x00ff0000", false),
        (
            "meta mark 0x00000001 accept comment \"no ct mark here\"",
            false,
        ),
    ] {
        assert_eq!(clashes(rule, 0xff00_0000), expected, "{rule}");
    }
}

#[test]
fn the_advice_on_a_clash_mends_it() {
    let check = |rule, mask| check(&format!("table inet own {{\n{rule}\n}}"), "inet ours", mask);
    for (rule, advice, mended, mask) in [
        (
            "ct mark & 0x01010000 == 0x00000000",
            "`ctmark = 0x0000ff00`",
            None,
            0xff00,
        ),
        (
            "ct mark set ip dscp | 0x00000080",
            "begin it with `ct state new`",
            Some("ct state new ct mark set ip dscp | 0x00000080"),
            0xff00_0000,
        ),
        (
            "ct mark set 0x00000004",
            "ct mark & 0xff000000 | 4",
            Some("ct mark set ct mark & 0xff000004 | 0x00000004"),
            0xff00_0000,
        ),
        (
            "meta mark set ct mark",
            "`ct mark & 0x00ffffff`",
            Some("meta mark set ct mark & 0x00ffffff"),
            0xff00_0000,
        ),
    ] {
        let message = check(rule, 0xff00_0000).unwrap_err().to_string();
        assert!(message.contains(advice), "{message}");
        check(mended.unwrap_or(rule), mask).unwrap();
    }
}
