// SPDX-License-Identifier: GPL-2.0

use super::list::{List, MAX_ROWS};
use super::network;
use crate::kernel::places::{self, Moves};
use crate::kernel::spread::{MAX_SHARED, PER_QUEUE};
use crate::service_plans::Plans;
use crate::{rate, Member};
use dualpi2_text::sheet;
use std::collections::BTreeSet;

/// As the format's first version has it. It must open whole for good.
const V1: &str = include_str!("../../samples/subscribers-v1.csv");
const LIBREQOS: &str = include_str!("../../samples/ShapedDevices.csv");

const NETWORK: &str = include_str!("../../samples/network.json");

const SHAPING_INPUTS: &str = include_str!("../../samples/shaping_inputs.json");

fn parse_leniently(bytes: impl AsRef<[u8]>, network: &str) -> Result<List, String> {
    let plans = Plans::new("", &[("Gaming".into(), "sparse".into())].into(), "").unwrap();
    let network = network::parse(network.as_bytes()).unwrap();
    List::parse(bytes.as_ref(), &plans, &network).map_err(|error| error.to_string())
}

fn parse_below(bytes: impl AsRef<[u8]>, network: &str) -> Result<List, String> {
    let list = parse_leniently(bytes, network)?;
    match list.mistakes.count {
        0 => Ok(list),
        _ => Err(list.mistakes.to_string()),
    }
}

fn parse(bytes: impl AsRef<[u8]>) -> Result<List, String> {
    parse_below(bytes, "{}")
}

fn assign(members: &[Member], queues: u16) -> Result<Vec<u16>, String> {
    let placed = places::assign(members, &Default::default(), queues, MAX_SHARED, Moves::All);
    let (placed, _) = placed.map_err(|error| error.to_string())?;
    Ok(placed.iter().map(|it| it.target.queue).collect())
}

fn shown(bytes: impl AsRef<[u8]>) -> Vec<String> {
    parse(bytes)
        .unwrap()
        .subscribers
        .iter()
        .map(ToString::to_string)
        .collect()
}

#[test]
fn version_1_opens_whole() {
    assert_eq!(
        shown(V1),
        [
            r#""1001" "Café Müller": down 100Mbit, up 20Mbit, 198.51.100.1, 2001:db8:1::/48"#,
            r#""1002" "Flat 2, Mill Lane": down 2500Kbit, up 512Kbit, plan "gaming", 198.51.100.2, 203.0.113.8/29"#,
            r#""1003" "The school": down 1Gbit, up 1Gbit, VLAN 100"#,
            r#""1004" "The surgery": down 50Mbit, up 10Mbit, VLAN 200.7"#,
            r#""1005" "The farm": down 30Mbit, up 5Mbit, PPPoE session 4660"#,
        ]
    );
    assert!(parse(V1).unwrap().remarks.is_empty());
}

#[test]
fn the_files_of_libreqos_load_as_they_are() {
    let (nodes, list) = (
        network::parse(NETWORK.as_bytes()).unwrap().nodes,
        parse_below(LIBREQOS, NETWORK).unwrap(),
    );
    assert_eq!(
        Vec::from_iter(nodes.iter().chain(&list.subscribers).map(Member::to_string)),
        [
            r#"the node "Upper Town": down 1Gbit, up 1Gbit"#,
            r#"the node "AP_A": down 300Mbit, up 62500Kbit, below "Upper Town""#,
            r#"the node "Lower Town": down 500Mbit, up 500Mbit"#,
            r#""1" "1 Hill Road, Upper Town": down 155Mbit, up 20Mbit, at least 25Mbit and 5Mbit, below "AP_A", 198.51.100.1, 198.51.100.14, 2001:db8:0:100::/56"#,
            r#""2" "2 Hill Road, Upper Town": down 10500Kbit, up 2500Kbit, at least 1Mbit and 500Kbit, below "AP_A", 198.51.100.2, 203.0.113.0/28, 2001:db8:0:200::/56"#,
        ]
    );
    assert_eq!(
        list.remarks,
        [
            "these columns are not used: Device ID, Device Name, MAC, Comment",
            "line 6: a row begins with # and has a mistake, so it is taken for a comment"
        ]
    );
    assert!(parse_below(LIBREQOS, &NETWORK.replace("AP_A", "AP_B"))
        .unwrap_err()
        .contains("line 3: the network has no node \"AP_A\""));
    assert_eq!(
        parse_below(SHAPING_INPUTS, NETWORK).unwrap().subscribers,
        list.subscribers
    );
}

#[test]
fn a_mistake_in_shaping_inputs_gets_its_circuits_line() {
    for (from, to, start) in [
        (
            "203.0.113.0/28",
            "nowhere",
            "line 22: \"nowhere\" is not an address",
        ),
        (
            "\"download_max_mbps\": 155.0,",
            "",
            "line 6: it has no rate down",
        ),
        (
            "\"schema_version\": 1",
            "\"schema_version\": 2",
            "this program reads a shaping_inputs.json whose",
        ),
        (
            "\"circuits\"",
            "\"nodes\"",
            "line 40: missing field `circuits`",
        ),
    ] {
        let error = parse_below(SHAPING_INPUTS.replace(from, to), NETWORK).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }
    let flat = SHAPING_INPUTS
        .replace("AP_A", "Generated_PN_1")
        .replace("topology_anchor", "flat_bucket");
    assert_eq!(
        parse_below(flat, NETWORK).unwrap().subscribers[0].parent,
        ""
    );
}

#[test]
fn the_forms_of_libreqos_2_are_read_as_it_reads_them() {
    let headings = "Circuit ID,Parent Node,Parent Node ID,IPv4,Download Max Mbps,Upload Max Mbps\n";
    let site = |members: &str| {
        format!(
            r#"{{"Site": {{"id": 7, "downloadBandwidthMbps": 900, "uploadBandwidthMbps": 90, "children": {{"AP": {{"id": "ap1"{members}}}}}}}}}"#
        )
    };
    for (members, rates) in [
        (
            r#", "downloadBandwidthMbps": 5, "uploadBandwidthMbps": 5, "type": "virtual""#,
            "unlimited, up unlimited",
        ),
        (
            r#", "downloadBandwidthMbps": 0, "uploadBandwidthMbps": 0, "virtual": true"#,
            "unlimited, up unlimited",
        ),
        (
            r#", "downloadBandwidthMbps": 0, "uploadBandwidthMbps": 5"#,
            "900Mbit, up 5Mbit",
        ),
        (r#", "downloadBandwidthMbps": null"#, "900Mbit, up 90Mbit"),
    ] {
        let nodes = network::parse(site(members).as_bytes()).unwrap().nodes;
        assert_eq!(
            nodes[1].to_string(),
            format!("the node \"AP\": down {rates}, below \"Site\"")
        );
    }
    for (cells, network, parent) in [
        (",ap1", &*site(""), "AP"),
        ("Old,ap1", &site(""), "AP"),
        ("AP,7", &site(""), "Site"),
        ("AP,gone", &site(""), "AP"),
        ("AP,ap1", "{}", ""),
    ] {
        let list = parse_below(format!("{headings}1,{cells},100.64.0.1,50,10"), network).unwrap();
        assert_eq!(list.subscribers[0].parent, parent, "{cells}");
    }
    let two_rates = parse(format!(
        "{headings}1,,,100.64.0.1,50,10\n1,,,100.64.0.2,55,10"
    ))
    .unwrap();
    assert_eq!(
        two_rates.subscribers[0].to_string(),
        r#""1" "": down 50Mbit, up 10Mbit, 100.64.0.1, 100.64.0.2"#
    );
    assert!(two_rates.remarks[1].starts_with("line 3: a subscriber has another rate"));
}

#[test]
fn a_full_row_that_begins_with_a_comment_sign_is_data() {
    let list = parse("name,id,down,up,ipv4\n# prose, with, some, commas\n\"#4 Mill Lane\",11,2,1,192.0.2.11\n#5,12,2,1,192.0.2.12\n#old,13,2,1,192.0.2.14\n,14,2,1,192.0.2.14").unwrap();
    assert_eq!(
        Vec::from_iter(list.subscribers.iter().map(|it| &it.id)),
        ["14", "11", "12"]
    );
    assert_eq!(
        Vec::from_iter(list.remarks.iter().map(|remark| &remark[..7])),
        ["line 5:", "lines 3"]
    );
    assert!(list.skipped.contains("13"));
    assert_eq!(
        parse("id,down,up\n1,2,1\n\"#N/A\",2,1").unwrap_err(),
        "line 3: its identifier is #N/A, a spreadsheet's error"
    );
}

#[test]
fn no_row_vanishes_whatever_is_typed_into_others() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let remarks = [
            "",
            "plain",
            "\"a, b\"",
            "\"open",
            "12\" dish",
            "\"two\nlines\"",
            "\"\"",
            "\"say \"\"hi\"\"\"",
            "shut\"",
            "#1",
            "\"#1\"",
        ];
        let (place, mut text, mut lines) = (random.usize(..5), String::new(), Vec::new());
        for nth in 0..8 {
            let mut cells = match nth {
                0 => ["id", "down", "up", "ipv4"].map(String::from).to_vec(),
                _ => vec![
                    format!("s{nth}"),
                    "2".into(),
                    "1".into(),
                    format!("192.0.2.{nth}"),
                ],
            };
            cells.insert(
                place,
                if nth == 0 {
                    "remark"
                } else {
                    remarks[random.usize(..remarks.len())]
                }
                .into(),
            );
            lines.push(text.lines().count() + 1);
            text += &(cells.join(",") + "\n");
        }
        let list = parse_leniently(&text, "{}").unwrap();
        for (nth, line) in lines.into_iter().enumerate().skip(1) {
            let is_data = list.subscribers.iter().any(|it| {
                it.to_string() == format!("\"s{nth}\" \"\": down 2Mbit, up 1Mbit, 192.0.2.{nth}")
            });
            assert!(
                is_data
                    || list
                        .mistakes
                        .to_string()
                        .contains(&format!("line {line}: ")),
                "row {nth} of\n{text}"
            );
        }
        assert!(
            list.bad_rows == 0 || text.contains("\"open"),
            "{}\n{text}",
            list.mistakes
        );
    }
}

#[test]
fn a_row_that_may_be_wrong_leaves_its_subscriber_as_they_were() {
    let skipped = |text: &str| {
        BTreeSet::from_iter(
            parse_leniently(format!("id,down,up,ipv4\n{text}"), "{}")
                .unwrap()
                .skipped,
        )
    };
    assert_eq!(
        skipped("a,1,1,192.0.2.4\nb,1,1,192.0.2.2\nd,1,1,192.0.2.4\n"),
        ["a".into(), "d".into()].into()
    );
    assert_eq!(skipped("a,1,1,192.0.2.1\nb,1,1"), ["b".into()].into());
    for whole in [
        "a,1,1,192.0.2.1\nb,1,1\n",
        "a,1,1\nb,1,1",
        "a,1,1,192.0.2.1\nb,1,1,192.0.2.2",
    ] {
        assert_eq!(skipped(whole), [].into());
    }
}

#[test]
fn addresses_under_an_unknown_heading_are_a_mistake() {
    assert!(parse("id,down,up,IP\n1,2,1,192.0.2.1")
        .unwrap_err()
        .contains("but \"IP\" holds some"));
    assert_eq!(shown("id,down,up,remark\n1,2,1,from the pool").len(), 1);
}

#[test]
fn headings_match_loosely() {
    assert_eq!(
        shown("id,down kbps,up bit/s,ipv4\na,512,64000,192.0.2.1"),
        [r#""a" "": down 512Kbit, up 64Kbit, 192.0.2.1"#]
    );
    for [down, up] in [
        ["Download Max", "UPLOAD MAX"],
        ["download_max", "upload_max_mbps"],
        ["Download Max (Mbit/s)", "up"],
    ] {
        assert_eq!(
            shown(format!("circuit_id,{down},{up},IPv4\na,5,2,192.0.2.1")),
            [r#""a" "": down 5Mbit, up 2Mbit, 192.0.2.1"#]
        );
    }
    assert_eq!(
        shown("id,Down (kb/s),up,ipv4\na,512,suspended,192.0.2.1"),
        [r#""a" "": down 512Kbit, up suspended, 192.0.2.1"#]
    );
}

#[test]
fn a_networks_mistake_gets_its_line() {
    let nested = |levels| {
        (0..levels).fold("{}".to_owned(), |inner, nth| format!("{{\"n{nth}\":\n{{\"downloadBandwidthMbps\":1,\"uploadBandwidthMbps\":1,\"children\":{inner}}}}}"))
    };
    assert_eq!(
        network::parse(nested(11).as_bytes()).unwrap().nodes.len(),
        11
    );
    for (text, start) in [
        (nested(12), "line 12: the node \"n0\""),
        (
            NETWORK.replace("Lower Town", "AP_A"),
            "line 14: the node \"AP_A\"",
        ),
        (
            NETWORK.replace("300", "\"fast\""),
            "line 8: \"fast\" is not a rate",
        ),
        (NETWORK[..100].into(), "line 5: EOF"),
        (
            "{\"a\": {\n\"childern\": {\n\"b\": {}}}}".into(),
            r#"line 2: the node "a" has the unknown key "childern"; write "children""#,
        ),
        (
            r#"{"a": {"uploadBandwithMbps": 5}}"#.into(),
            r#"line 1: the node "a" has the unknown key "uploadBandwithMbps"; write "uploadBandwidthMbps""#,
        ),
        (
            r#"{"a": {"latitude": 1, "sites": {"b": {"uploadBandwidthMbps": 5}}}}"#.into(),
            r#"line 1: the node "a" has the unknown key "sites"; write "children""#,
        ),
    ] {
        let error = network::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn no_mistake_makes_a_long_message() {
    let open_quote = format!(
        "id,down,up,ipv4\n1,\"1,1,192.0.2.1\n{}",
        "2,100,20,192.0.2.2\n".repeat(60_000)
    );
    for text in [
        open_quote,
        format!("id,down,up,ipv4\n1,1,1,{}", "x ".repeat(1 << 20)),
    ] {
        assert!(parse(text).unwrap_err().len() < 1000);
    }
}

#[test]
fn it_is_the_same_however_it_was_saved() {
    let separated = |by: &str| V1.replace(", ", "\0").replace(',', by).replace('\0', ", ");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    for (nth, variant) in [
        format!("\u{feff}{}", V1.replace('\n', "\r\n")).into_bytes(),
        V1.replace('\n', "\r").into(),
        utf16(&format!("\u{feff}{}", separated("\t")), u16::to_le_bytes),
        utf16(V1, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(V1).0.into(),
        format!("sep=;\n{}", separated(";").replace("2.5", "2,5")).into(),
        format!("Our subscribers,,,\n\n{}", V1.replace('\n', "\n,,,\n\n")).into(),
        V1.replace("id,name,down,up", " ID , Name,Down (Mbps),UP")
            .replace("gaming", "GAMING")
            .replace("db8", "DB8")
            .replace("kbit", " Kbps")
            .into(),
        V1.replace("4660", "\"4,660\"").into(),
        V1.replace("4660", "0x1234")
            .replace(",200,", ",200.0,")
            .replace(",1000,", ",1 000,")
            .into(),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(shown(variant), shown(V1), "variant {nth}");
    }
}

#[test]
fn a_rate_that_could_mean_two_things_is_refused() {
    for (text, decimal, bits) in [
        ("1,5", '.', 1.5e6),
        ("0,512", '.', 512e3),
        ("1,500", ',', 1.5e6),
        ("1.500", '.', 1.5e6),
        ("1.000,5", ',', 1000.5e6),
        ("1,000.5", '.', 1000.5e6),
        ("3,0E+01", ',', 30e6),
        ("2.5 Gb/s", ',', 2.5e9),
    ] {
        assert_eq!(
            rate::parse_most(text, decimal, rate::MEGABITS),
            Ok(bits as u64),
            "{text}"
        );
    }
    for (text, decimal) in [
        ("1,000", '.'),
        ("1.000", ','),
        ("0", '.'),
        ("-5", '.'),
        ("nan", '.'),
        ("1e", '.'),
        ("5%", '.'),
        ("500000", '.'),
    ] {
        assert!(
            rate::parse_most(text, decimal, rate::MEGABITS).is_err(),
            "{text}"
        );
    }
}

#[test]
fn all_mistakes_are_told_at_once_by_their_lines() {
    let rows = "\n# a comment\n1006,,fast,5,198.51.100.1\n1001,,100,20,198.51.100.77,,,,,gaming\n1007,,5,5,203.0.113.0/24\n\
        1008,,5,5,198.51.100.5/24,,5000,,,gold\n,,5,,,,,3\n1009,,5,5,,,100,,4660\n1010,,5,5,192.0.2.1,,,,,,192.0.2.2\n";
    assert_eq!(
        parse(format!("{V1}{rows}"))
            .unwrap_err()
            .lines()
            .collect::<Vec<_>>(),
        [
            "it has 12 mistakes:",
            "line 10: down: \"fast\" is not a rate such as 50, 2.5 or 512kbit",
            "line 10: 198.51.100.1 is on line 3 too",
            "line 11: \"1001\" is on line 3 too, with another plan or parent",
            "line 13: the interface's file has no plan \"gold\"",
            "line 13: 198.51.100.5/24 is ambiguous; write 198.51.100.5 or 198.51.100.0/24",
            "line 13: \"5000\" is not a VLAN from 1 to 4094",
            "line 14: it has no identifier",
            "line 14: it has no rate up",
            "line 14: an inner VLAN needs a VLAN",
            "line 15: VLAN 100 is on line 5 too",
            "line 15: PPPoE session 4660 is on line 7 too",
            "line 16: it has more cells than there are headings; put a list in quotes",
        ]
    );
}

#[test]
fn a_file_that_is_no_list_is_refused() {
    for (text, cause) in [
        (
            V1.replace("version 1", "version 2"),
            "line 1: this program reads lists that say `# version 1`",
        ),
        (V1.replace("down", "speed"), "no row has the headings"),
        (
            V1.replace("plan", "Circuit ID"),
            "line 2: \"Circuit ID\" means the same",
        ),
        ("PK\x03\x04\0\0".into(), "line 1: this is not text"),
    ] {
        assert!(parse(&text).unwrap_err().starts_with(cause), "{cause}");
    }
}

#[test]
fn prefixes_may_nest_and_repeat() {
    let list = "id,down,up,ipv4\na,1,1,192.0.2.0/24 192.0.2.9 192.0.2.0/24\nb,1,1\nc,1,1,192.0.2.7";
    assert_eq!(
        shown(list),
        [
            r#""a" "": down 1Mbit, up 1Mbit, 192.0.2.0/24"#,
            r#""b" "": down 1Mbit, up 1Mbit"#,
            r#""c" "": down 1Mbit, up 1Mbit, 192.0.2.7"#
        ]
    );
    assert_eq!(
        parse(list).unwrap().remarks,
        ["line 3: a subscriber has no address, VLAN or PPPoE session until they log in"]
    );
}

#[test]
fn the_limits_are_as_stated() {
    let list = |rows: usize, subscribers: usize| {
        let row = |nth: usize| {
            format!(
                "{},1,1,2001:db8::{:x}:{:x}\n",
                nth % subscribers,
                nth >> 16,
                nth & 0xffff
            )
        };
        parse(
            (0..rows)
                .map(row)
                .fold("id,down,up,ipv6\n".to_owned(), |all, row| all + &row),
        )
    };
    let members = list(MAX_ROWS, PER_QUEUE + 1).unwrap().subscribers;
    assert_eq!(
        list(MAX_ROWS + 1, 1).unwrap_err(),
        "it has more than 1000000 rows"
    );
    assert!(assign(&members, 1)
        .unwrap_err()
        .contains("a transmit queue can have 61000 nodes and subscribers"));
    assign(&members[1..], 1).unwrap();
    assign(&members, 2).unwrap();
}

#[test]
fn top_level_nodes_are_spread_by_their_rates() {
    let node = |(nth, rate)| {
        format!("\"{nth}\": {{\"downloadBandwidthMbps\": {rate}, \"uploadBandwidthMbps\": 1}}")
    };
    let nodes: Vec<_> = [300, 1000, 200, 500]
        .into_iter()
        .enumerate()
        .map(node)
        .collect();
    let network = network::parse(format!("{{{}}}", nodes.join(",")).as_bytes()).unwrap();
    assert_eq!(assign(&network.nodes, 2).unwrap(), [1, 0, 1, 1]);
}

#[test]
fn a_guessed_encoding_gives_the_names_and_a_remark() {
    let names = [
        ("Улица Пушкина, дом семь", encoding_rs::WINDOWS_1251),
        ("東京都の山田さんのアパート", encoding_rs::SHIFT_JIS),
    ];
    for (name, encoding) in names {
        let text = format!("id;name\n1;{name}\n");
        let (decoded, remark) = sheet::decode(&encoding.encode(&text).0);
        assert_eq!(decoded, text);
        assert!(remark.unwrap().starts_with("line 2 is not UTF-8"));
    }
    let stray = [
        "id,name,down,up\n1,Maë Gäbä,1,1\n2,".as_bytes(),
        b"\xe9,1,1",
    ]
    .concat();
    assert_eq!(shown(stray).len(), 2);
}
