// SPDX-License-Identifier: GPL-2.0

use crate::flow::Flow;
use crate::quantity::Rate;
use crate::results::Results;
use crate::scenario::Scenario;
use crate::schedule::{Datagram, Schedule};
use crate::table;

/// Files as the first release wrote them. They must open whole for good.
const SCENARIO_V1: &str = include_str!("../formats/scenario-v1.toml");
const RESULTS_V1: &[u8] = include_bytes!("../formats/results-v1.json");

#[test]
fn the_first_releases_files_open_whole() {
    let (scenario, results) = (
        Scenario::parse(SCENARIO_V1.as_bytes()).unwrap(),
        Results::parse(RESULTS_V1).unwrap(),
    );
    assert_eq!(results.scenario, scenario);
    assert_eq!(
        results
            .runs
            .iter()
            .map(|run| run.job.clone())
            .collect::<Vec<_>>(),
        scenario.jobs()
    );
    assert_eq!(
        serde_json::to_value(&results).unwrap(),
        serde_json::from_slice::<serde_json::Value>(RESULTS_V1).unwrap()
    );
}

#[test]
fn every_shipped_scenario_is_valid() {
    let files: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(files.len() > 20);
    for file in files {
        Scenario::parse(&std::fs::read(&file).unwrap())
            .unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    }
}

#[test]
fn byte_order_marks_and_line_ends_are_no_mistake() {
    let windows = format!("\u{feff}{}", SCENARIO_V1.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [
        windows.as_bytes(),
        &utf16,
        SCENARIO_V1.replace('\n', "\r").as_bytes(),
    ] {
        assert_eq!(
            Scenario::parse(bytes).unwrap(),
            Scenario::parse(SCENARIO_V1.as_bytes()).unwrap()
        );
    }
}

#[test]
fn a_mistake_gets_its_line_and_cause() {
    for (from, to, error) in [
        (
            "version = 1",
            "version = 2",
            "line 1: this program reads files that say `version = 1`",
        ),
        ("40mbit", "40", "line 2: \"40\" is not a rate"),
        ("40mbit", "40Mbps", "line 2: \"40Mbps\" is ambiguous"),
        ("[\"10ms\"]", "[]", "line 3: rtts must list at least one"),
        (
            "[\"10ms\"]",
            "[\"10ms\", \"0.01s\"]",
            "line 3: rtts must list at least one, and none twice",
        ),
        ("rtts", "rtt", "line 3: unknown field `rtt`"),
        ("dualpi2", "dualpi2 limit 0", "line 4: \"limit\" takes"),
        (
            "dualpi2",
            "mainline qprot",
            "line 4: mainline has no option \"qprot\"",
        ),
        (
            "dualpi2",
            "dualpi2 limit_time 34ms",
            "line 4: limit_time has no meaning",
        ),
        (
            "dualpi2",
            "csaqm threshold 1s",
            "line 4: threshold must not exceed max_delay",
        ),
        ("cubic", "vegas", "line 7: there is no sender \"vegas\""),
        (
            "cubic",
            "udp,size=1501",
            "line 6: udp,size=1501 has packets of 1501 bytes, and the mtu is 1500",
        ),
        (
            "[[mix]]",
            "[[mix]]\nmtu = 576",
            "line 6: mtu must be 1280 to 9216",
        ),
        (
            "cubic",
            "cubic,web=1,download=1mbit",
            "line 7: web and download do not go together",
        ),
        (
            "cubic",
            "cubic,ecn=ect1",
            "line 7: cubic has no key \"ecn\"",
        ),
        (
            "cubic",
            "cubic,count=200",
            "line 6: a mix must have 1 to 200 flows",
        ),
        (
            "cubic",
            "cubic,start=99s",
            "line 6: cubic,start=99s would start after",
        ),
        ("\"cubic\"]", "\"cubic]", "line 7: "),
    ] {
        let message = Scenario::parse(include_str!("default.toml").replace(from, to).as_bytes())
            .unwrap_err()
            .to_string();
        assert!(message.starts_with(error), "{to}: {message}");
    }
    assert!(Scenario::parse(b"version = 1\ntitle = \"caf\xe9\"")
        .unwrap_err()
        .to_string()
        .starts_with("line 2: this is not UTF-8"));
}

#[test]
fn users_text_stays_text() {
    let hostile = String::from_utf8_lossy(RESULTS_V1)
        .replace("Sample", "<script>\\u001b")
        .replace("pfifo", "<script>");
    let results = Results::parse(hostile.as_bytes()).unwrap();
    let html = crate::report::render(&results).unwrap();
    assert!(html.contains("&lt;script&gt;") && html.contains("<svg") && !html.contains("<script"));
    assert!(!table::summary(&results, true).contains('\u{1b}'));
}

#[test]
fn the_summary_says_what_was_measured() {
    let results = Results::parse(RESULTS_V1).unwrap();
    let (summary, job) = (table::summary(&results, false), &results.runs[0].job);
    assert!(summary.starts_with("Sample\n"), "{summary}");
    assert!(
        summary.contains(&format!("rate {}; rtt {}\n", job.rate, job.rtt)),
        "{summary}"
    );
}

#[test]
fn the_report_names_the_link_in_its_first_table_and_marks_the_warm_up() {
    let results = Results::parse(RESULTS_V1).unwrap();
    let (html, job) = (
        crate::report::render(&results).unwrap(),
        &results.runs[0].job,
    );
    let caption = html.split("caption>").nth(1).unwrap();
    assert!(
        caption.contains(&format!("rate {}; rtt {}", job.rate, job.rtt)),
        "{caption}"
    );
    assert!(html.contains("warm-up"));
}

#[test]
fn a_window_is_a_rate_times_the_round_trip_with_the_queue() {
    let mut run = Results::parse(RESULTS_V1).unwrap().runs.remove(0);
    run.job.mix.flows = ["prague,rtt=10ms", "cubic,rtt=10ms"]
        .map(|flow| flow.parse().unwrap())
        .into();
    run.groups.resize(2, run.groups[0].clone());
    (run.groups[0].mbps, run.groups[0].traffic.mean_ms) = (vec![30.0, 10.0], 0.0);
    (run.groups[1].mbps, run.groups[1].traffic.mean_ms) = (vec![10.0], 15.0);
    assert!((run.window_ratio().unwrap() - 0.8).abs() < 1e-9);
    let results = Results {
        runs: vec![run],
        ..Results::parse(RESULTS_V1).unwrap()
    };
    let text = results.to_json().unwrap();
    assert_eq!(Results::parse(text.as_bytes()).unwrap(), results);
    let written: serde_json::Value = serde_json::from_str(&text).unwrap();
    assert_eq!(
        written["runs"][0]["window_ratio"].as_f64(),
        results.runs[0].window_ratio()
    );
}

#[test]
fn capacity_follows_the_rate_steps() {
    // 4 Mb/s from 1 s to 2 s, and 2 Mb/s from there to 3 s.
    assert_eq!(
        Scenario::parse(SCENARIO_V1.as_bytes()).unwrap().jobs()[0].capacity(),
        6e6
    );
}

fn first_seconds(flow: &str, seconds: u64) -> Vec<Datagram> {
    let flow = flow.parse().unwrap();
    let random = fastrand::Rng::with_seed(1);
    let mut schedule = Schedule::new(&flow, Rate(10_000_000), 0..u64::MAX, random);
    std::iter::from_fn(|| schedule.next_before(seconds * 1_000_000_000 - 1000)).collect()
}

#[test]
fn a_video_sends_each_frame_at_once_and_keeps_its_rate_with_key_frames() {
    let packets = first_seconds("video,rate=3mbit,fps=25,key=5", 4);
    let frames: Vec<_> = packets.chunk_by(|a, b| a.time == b.time).collect();
    let bytes = |packets: &[Datagram]| packets.iter().map(|packet| packet.size + 14).sum::<usize>();
    assert_eq!(frames.len(), 100);
    assert!(frames
        .iter()
        .all(|frame| frame.len() == frame[0].packets_in_frame as usize));
    assert!(packets.iter().all(|packet| packet.size <= 1200));
    assert!(bytes(&packets).abs_diff(4 * 3_000_000 / 8) < 1000);
    assert!(bytes(frames[50]).abs_diff(5 * bytes(frames[51])) < 100);
}

#[test]
fn a_flood_is_silent_while_it_is_off() {
    let packets = first_seconds("udp,size=1236,on=100ms,off=400ms", 1);
    let milliseconds: Vec<_> = packets
        .iter()
        .map(|packet| packet.time / 1_000_000)
        .collect();
    assert!(milliseconds.into_iter().eq((0..100).chain(500..600)));
    for (flow, error) in [
        ("udp,on=1s", "on and off go together"),
        ("udp,on=0,off=1s", "on must be longer than 0"),
        ("picoquic,web=light", "picoquic has no key \"web\""),
        ("udp,fps=30", "udp has no key \"fps\""),
        ("video,ports=2", "video has no key \"ports\""),
    ] {
        assert!(
            flow.parse::<Flow>().unwrap_err().starts_with(error),
            "{flow}"
        );
    }
}

#[test]
fn a_misspelt_qdisc_is_caught_before_a_guest_boots() {
    let check = |line: &str| line.parse::<crate::qdisc::Qdisc>().unwrap().check_name();
    for line in ["fifo", "mainline", "csaqm", "sfq limit 9", "cake"] {
        check(line).unwrap();
    }
    let error = check("daulpi2 qprot").unwrap_err();
    assert!(
        error.starts_with("there is no qdisc \"daulpi2\""),
        "{error}"
    );
}
