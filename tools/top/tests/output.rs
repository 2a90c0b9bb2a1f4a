// SPDX-License-Identifier: GPL-2.0

use dualpi2_core::uapi::netlink::Writer;
use dualpi2_core::uapi::stats::{write_counters, Counter::*, Group, HISTOGRAM};
use dualpi2_core::uapi::EXTENSION;
use dualpi2_netlink::ROOT;
use dualpi2_top::instance::{Class, Instance, Name};
use dualpi2_top::prometheus::{self, Form};
use dualpi2_top::table::Choice;
use dualpi2_top::{node::Node, snapshot::Snapshot, table};
use std::time::Duration;

/// An instance that has sent `packets` of 1250 bytes from each queue, each after 500 µs.
fn instance(device: &[u8], packets: u64) -> Instance {
    let mut extension = vec![0; 2000];
    let mut writer = Writer::new(&mut extension);
    writer.nest(EXTENSION, |out| {
        for group in [Group::L, Group::Classic] {
            out.nest(group as u16, |out| {
                let sent = [
                    (ArrivedPackets, packets),
                    (ForwardedPackets, packets),
                    (ForwardedBytes, 1250 * packets),
                ];
                write_counters(&sent, out);
                write_counters(
                    &[
                        (DelaySum, 500_000 * packets),
                        (MarksStep, packets / 10),
                        (HistogramRange, 819_200_000),
                    ],
                    out,
                );
                out.put_with(HISTOGRAM, |out| {
                    (0..49).for_each(|bin| out.raw(&(u64::from(bin == 5) * packets).to_ne_bytes()))
                });
            });
        }
    });
    Instance {
        device: device.into(),
        handle: 0x1_0000,
        parent: ROOT,
        extension,
        ..Instance::default()
    }
}

fn render(before: &[Instance], after: &[Instance], elapsed: Duration) -> Vec<String> {
    table::render(
        &snapshot(before),
        &snapshot(after),
        elapsed,
        Choice::default(),
    )
}

fn snapshot(instances: &[Instance]) -> Snapshot {
    Snapshot {
        instances: instances.into(),
        ..Snapshot::default()
    }
}

fn metrics(instances: &[Instance]) -> String {
    let mut text = Vec::new();
    prometheus::write(&mut text, &snapshot(instances), Form::Full).unwrap();
    String::from_utf8(text).unwrap()
}

fn row(before: u64, after: u64) -> String {
    let lines = render(
        &[instance(b"eth0", before)],
        &[instance(b"eth0", after)],
        Duration::from_secs(2),
    );
    lines[1].split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_table_shows_the_interval_alone() {
    assert_eq!(
        row(5000, 7000),
        "eth0 root L 10.00 1000 0.50 0.60 0.60 10.00 0.00"
    );
    assert_eq!(row(7000, 7000), "eth0 root L 0.00 0 - - - - -");
    assert_eq!(row(7000, 2000), row(0, 2000), "after a reset");
}

#[test]
fn the_ack_filters_drops_have_a_row() {
    let filtering = |dropped| {
        let mut extension = vec![0; 100];
        Writer::new(&mut extension).nest(EXTENSION, |out| {
            out.nest(Group::AckFilter as u16, |out| {
                write_counters(&[(Dropped, dropped)], out)
            });
        });
        [Instance {
            extension,
            ..instance(b"eth0", 0)
        }]
    };
    let lines = render(&filtering(100), &filtering(700), Duration::from_secs(2));
    let row = Vec::from_iter(lines.last().unwrap().split_whitespace()).join(" ");
    assert_eq!(row, "eth0 root A - 300 - - - - - ACKs dropped");
    let plain = render(&[], &[instance(b"eth0", 3)], Duration::from_secs(2));
    assert!(!plain.concat().contains("ACK"));
}

#[test]
fn every_figure_fits_80_columns_and_lies_under_its_heading() {
    let longest = Instance {
        parent: 0xfffe_fffe,
        ..instance(b"enx0123456789ab", 2_000_000)
    };
    let second = Duration::from_secs(1);
    for line in render(&[], &[longest, instance(b"eth0", 3)], second) {
        assert_eq!(line.len(), 80, "{line}");
    }
    let short = render(&[], &[instance(b"eth0", 3)], second);
    assert!(short[1].len() + " overload".len() <= 80);
}

#[test]
fn device_names_stay_text() {
    for (name, label) in [
        (&b"a\"}{b"[..], r#"a\"}{b"#),
        ("é".as_bytes(), "é"),
        (b"\x1b[2J\xff", r"\\x1b[2J\\xff"),
        (br"\xff", r"\\\\xff"),
    ] {
        let instances = [instance(name, 3)];
        let expected = format!("dualpi2_forwarded_packets_total{{device=\"{label}\",handle=\"1:\",parent=\"root\",queue=\"l\"}} 3\n");
        assert!(metrics(&instances).contains(&expected), "{label}");
        assert!(!render(&[], &instances, Duration::from_secs(1))
            .concat()
            .contains(char::is_control));
    }
}

#[test]
fn buckets_are_cumulative() {
    let text = metrics(&[instance(b"eth0", 3)]);
    for (edge, count) in [("0.0005", 0), ("0.0006", 3), ("0.8192", 3), ("+Inf", 3)] {
        assert!(
            text.contains(&format!("queue=\"l\",le=\"{edge}\"}} {count}\n")),
            "{edge}"
        );
    }
}

#[test]
fn subscribers_names_stay_text() {
    let [id, name] = ["7\"}", "a\\b\n\x1b[2J\u{202e}é"].map(String::from);
    let instances = [Instance {
        subscriber: Some(Box::new(Name {
            id,
            name,
            direction: "up",
        })),
        ..instance(b"eth0", 3)
    }];
    let labels =
        "subscriber=\"7\\\"}\",name=\"a\\\\b\\n [2J\u{202e}é\",direction=\"up\",queue=\"l\"} 3\n";
    assert!(metrics(&instances).contains(labels));
    let lines = render(&[], &instances, Duration::from_secs(1));
    assert!(
        lines[1].contains(r#" 7"} a\\b\n\u{1b}[2J\u{202e}é L "#),
        "{}",
        lines[1]
    );
}

#[test]
fn nodes_are_a_tree_with_the_fullest_first() {
    let nodes = |scale: u64| {
        let node = |(class, parent, name, packets): (u32, u32, &str, u64)| Node {
            device: b"eth0".into(),
            class: Class {
                handle: class,
                parent,
                ..Class::default()
            },
            name: name.into(),
            bandwidth: 1_250_000,
            extension: instance(b"", packets * scale).extension,
            ..Node::default()
        };
        let all = [
            (2, ROOT, "half", 250),
            (3, ROOT, "site", 100),
            (4, 3, "quiet", 5),
            (5, 3, "full", 500),
        ];
        Snapshot {
            nodes: all.map(node).into(),
            instances: vec![instance(b"eth0", 0)],
            ..Snapshot::default()
        }
    };
    let lines = table::render(
        &nodes(1),
        &nodes(2),
        Duration::from_secs(1),
        Choice::default(),
    );
    let places: Vec<_> = lines[1..5]
        .iter()
        .map(|line| line[7..14].trim_end())
        .collect();
    assert_eq!(places, ["site", "  full", "  quiet", "half"]);
    assert!(lines[2].ends_with("100% of 10, L 0.50 ms"), "{}", lines[2]);
}
