#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What calls, games and video go through on slow links, in overload and under qprot.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"

test_a_call_on_a_slow_link_loses_like_the_uploads_and_less_than_under_mainline() {
	scenario slow-links --rate 500kbit --rate 2mbit --qdisc dualpi2 --qdisc mainline --warmup 10s --duration 90s --runs 2
	runs 'under("dualpi2") | mixes(".* (Cubic|each)") | all(.utilisation > 0.97)'
	# With windows of a packet Prague goes by its pace alone, and leaves gaps under any qdisc.
	runs 'mixes(".* Prague") | (under("dualpi2") | mean(.utilisation)) > (under("mainline") | mean(.utilisation))'
	runs 'under("dualpi2") | mixes(".* Cubic") | mean(loss("call")) < 1.2 * mean(loss("cubic"))'
	runs 'group_by(.job.rate) | all((under("dualpi2") | mean(loss("call"))) < (under("mainline") | mean(loss("call"))))'
}

test_without_the_floor_it_loses_most() {
	scenario slow-links --rate 500kbit --flow udp,rate=64kbit,size=200,name=call --flow cubic --qdisc "dualpi2 no_target_floor"
	runs 'run | loss("call") > 0.5'
}

test_a_downloads_acks_do_not_black_out_the_uplink() {
	lab --rate 1mbit --rtt 20ms --flow cubic,download=50mbit --flow udp,rate=100kbit,size=428,gaps=poisson,name=call --duration 20s
	runs 'run | loss("call") < 0.5 and (loss("call") - loss("cubic") | fabs) < 0.06'
}

# RFC 9331 5.2: Classic drop must be about the square of L4S marking.
test_a_small_mss_gains_nothing() {
	lab --rate 8mbit --rtt 20ms --flow cubic --flow dctcp --flow cubic,size=340,name=small --duration 40s --runs 12
	runs 'all(rate("small") < rate("cubic")) and (mean(loss("small")) / mean(loss("cubic")) | near(1; 0.35))'
}

test_a_port_for_jumbo_frames_changes_nothing_for_ordinary_ones() {
	lab --rate 10mbit --rate 50mbit --rtt 20ms --mtu 9000 --flow cubic --flow prague --warmup 10s
	runs 'all(.rate_ratio > 0.5 and .rate_ratio < 2.5 and .classic.mean_ms < 18)'
}

test_a_short_flood_delays_l_no_more_than_under_mainline() {
	scenario short-floods --rate 20mbit --qdisc dualpi2 --qdisc mainline --duration 20s --runs 5
	runs 'def wait: traffic("l4s-call").p99_ms; all(wait > 50)
		and all(mixes("150 ms", "500 ms"); (under("dualpi2") | mean(wait)) < 1.1 * (under("mainline") | mean(wait)))'
}

# A frame is long enough to be signalled, and too short to raise the probability itself.
test_a_second_after_a_flood_an_idle_link_drops_nothing() {
	lab --rate 200mbit --flow udp,rate=200%,stop=2s --flow video,rate=3mbit,fps=10,size=1500 --warmup 3s --duration 2s \
		--qdisc dualpi2 --qdisc "dualpi2 no_idle_reset"
	runs '(run("dualpi2") | loss("video") == 0) and (run("dualpi2 no_idle_reset") | loss("video") > 0.01)'
}

test_a_tenfold_fall_in_rate_costs_calls_what_it_costs_the_uploads() {
	scenario rate-fall --qdisc dualpi2 --duration 5s --runs 3
	runs 'mean(loss("call") + loss("l4s-call")) / mean(loss("cubic") + loss("prague")) | near(1; 0.5)'
}

test_qprot_leaves_a_video_alone_that_hurts_nobody() {
	lab --rate 19mbit --flow video,ecn=ect1,rate=6mbit,key=4 --flow cubic --qdisc "dualpi2 bandwidth {rate}" --qdisc "dualpi2 bandwidth {rate} qprot"
	runs 'run("dualpi2 bandwidth {rate} qprot") | .qdisc.qprot.redirected == 0 and .l4s.reordered == 0'
	runs 'map(flow("video").frames.max_ms) | max / min < 1.05'
}

test_qprot_leaves_a_slow_start_alone_that_hurts_nobody() {
	lab --rate 19mbit --rtt 80ms --flow prague,start=1s --flow cubic --warmup 0 --qdisc "dualpi2 qprot" --runs 5
	runs 'all(.qdisc.qprot.redirected == 0) and (map(.l4s.max_ms) | max > 5)'
}

test_a_household() {
	scenario household --rate 1mbit --rate 20mbit --qdisc "dualpi2 bandwidth {rate} gateway" --duration 20s
	runs 'all(all(loss("call", "l4s-call", "game"); . < 0.01) and .utilisation > 0.93)'
}

run_tests "$@"
