#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the DualQ papers claim, with the default settings.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"

# RFC 9332 2.5.1: there must be two queues, each with an AQM, and L's must be able to mark.
test_dctcp_and_cubic_at_40_mbit() {
	lab --flow dctcp --flow cubic
	runs 'run | .l4s.mean_ms < 1 and .l4s.p99_ms < 2 and .l4s.lost == 0 and .l4s.marked > 0
		and .classic.mean_ms > 12 and .classic.mean_ms < 18 and .utilisation >= 0.99'
	sed 's/^/# /' "$work/log" >&3
}

test_l4s_keeps_its_share_of_a_slow_link_where_mainline_starves_it() {
	lab --rate 12mbit --rtt 20ms --flow dctcp --flow cubic --duration 40s --qdisc dualpi2 --qdisc "dualpi2 no_step_floor" --qdisc mainline
	# shellcheck disable=SC2016
	runs 'run("dualpi2").rate_ratio as $ours | $ours > 0.4 and all(run("dualpi2 no_step_floor", "mainline"); .rate_ratio < $ours / 1.6)'
}

test_short_bursts_get_only_the_coupled_marks() {
	# Each frame is five packets, of which the last waits up to 5 ms.
	lab --rate 12mbit --rtt 20ms --flow video,ecn=ect1,rate=1300kbit --flow cubic --qdisc dualpi2 --qdisc "dualpi2 no_step_floor min_qlen_step 2"
	runs 'run("dualpi2") | traffic("video") | .marked / .packets | . > 0.02 and . < 0.15'
	runs 'run("dualpi2 no_step_floor min_qlen_step 2") | traffic("video") | .marked / .packets | . > 0.5 and . < 0.75'
}

test_a_lone_l4s_flow_fills_a_slow_link() {
	lab --rate 4mbit --rate 12mbit --rtt 20ms --rtt 50ms --flow dctcp --warmup 15s --duration 20s --runs 4
	runs 'repeats | all(mean(.utilisation) >= 0.95)'
}

test_a_flood_is_held_under_20_ms() {
	lab --flow udp,ecn=ect1,rate=140%
	runs 'run.l4s | .mean_ms < 20 and .p99_ms < 20'
}

# RFC 9331 5.1: persistent overload must bring drop, equally likely for L4S and Classic.
test_overload_drops_alike_from_a_flood_and_from_the_other_queue() {
	local flood other
	for flood in ect1 not-ect; do
		[[ $flood == ect1 ]] && other=not-ect || other=ect1
		lab --flow udp,ecn=$flood,rate=200%,name=flood --flow udp,ecn=$other,rate=2%,gaps=poisson,name=other
		runs 'run | loss("other") / loss("flood") | near(1; 0.1)'
	done
}

# RFC 9332 2.5.2.1: the public Internet should need no configuration.
test_part_of_the_grid() {
	lab --rate 12mbit --rate 120mbit --rtt 5ms --rtt 10ms --warmup 15s
	runs 'all(.l4s.mean_ms < 1 and .l4s.lost == 0 and .classic.mean_ms < 18 and .utilisation > 0.99 and .rate_ratio > 0.5 and .rate_ratio < 2)'
}

# shellcheck disable=SC2016
test_short_l4s_flows_finish_sooner() {
	lab --flow prague --flow cubic --flow prague,web=light,name=l4s-web --flow cubic,web=light,name=web
	runs 'def shortest($name): flow($name).completions | min_by(.from_bytes);
		run | (shortest("l4s-web") | .count > 30 and .mean > 0.9) and shortest("web").mean < 0.7'
}

test_flows_in_lockstep_lose_alike() {
	lab --flow udp,name=one --flow udp,name=other --duration 160s
	runs 'run | rate("one") / rate("other") | near(1; 0.012)'
}

run_tests "$@" 3>&1
