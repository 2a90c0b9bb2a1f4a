#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What calls, games and video go through on slow links, in overload and under qprot.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"

# Group 0 is a Classic call and group 1 an ECT(1) call, beside one to four uploads.
test_calls_lose_next_to_nothing_on_slow_links() {
	scenario slow-links --rate 500kbit --rate 2mbit --qdisc dualpi2 --warmup 10s --duration 30s
	runs 'all(loss(0) < 0.01 and loss(1) < 0.01 and .utilisation > 0.98)'
	# The delay of the floor's ten frames is 242 ms at 500 kb/s.
	runs 'all(.[].groups[:2][]; .traffic.mean_ms < 350)'
}

test_without_the_floor_they_lose_most() {
	scenario slow-links --rate 500kbit --flow udp,rate=64kbit,size=200 --flow cubic --qdisc "dualpi2 no_target_floor"
	runs '.[0] | loss(0) > 0.5'
}

# In 20 runs ours lost 0.8 to 3.9%, and mainline 6.6 to 21%. One run of each is too few to compare.
test_heavy_web_load_costs_l_less_than_under_mainline() {
	scenario web-slow --rate 4mbit --rtt 10ms --duration 40s --qdisc dualpi2 --qdisc mainline --runs 5
	# shellcheck disable=SC2016
	runs 'map(.l4s | .lost / .packets) | (.[:5] | add) as $ours | $ours > 0.01 and $ours < (.[5:] | add) / 2'
}

test_a_short_flood_delays_l_no_more_than_under_mainline() {
	scenario short-floods --rate 20mbit --qdisc dualpi2 --qdisc mainline --duration 20s
	runs 'map(.groups[0].traffic.p99_ms) | .[0] < 1.1 * .[1] and .[2] < 1.1 * .[3] and min > 50'
}

# A frame is long enough to be signalled, and too short to raise the probability itself.
test_a_second_after_a_flood_an_idle_link_drops_nothing() {
	lab --rate 200mbit --flow udp,rate=200%,stop=2s --flow video,rate=3mbit,fps=10,size=1500 --warmup 3s --duration 2s \
		--qdisc dualpi2 --qdisc "dualpi2 no_idle_reset"
	runs '(.[0] | loss(1) == 0) and (.[1] | loss(1) > 0.01)'
}

test_a_tenfold_fall_in_rate_costs_calls_less_than_under_mainline() {
	scenario rate-fall --qdisc dualpi2 --qdisc mainline --duration 5s --runs 3
	runs 'map(loss(0) + loss(1)) | (.[:3] | add) < (.[3:] | add)'
}

test_qprot_leaves_a_video_alone_that_hurts_nobody() {
	lab --rate 19mbit --flow video,ecn=ect1,rate=6mbit,key=4 --flow cubic --qdisc "dualpi2 bandwidth {rate}" --qdisc "dualpi2 bandwidth {rate} qprot"
	runs '.[1].qdisc.qprot.redirected == 0 and .[1].l4s.reordered == 0'
	runs 'map(.groups[0].frames.max_ms) | .[1] / .[0] | near(1; 0.05)'
}

test_qprot_leaves_a_slow_start_alone_that_hurts_nobody() {
	lab --rate 19mbit --rtt 80ms --flow prague,start=1s --flow cubic --warmup 0 --qdisc "dualpi2 qprot"
	runs '.[0] | .qdisc.qprot.redirected == 0 and .l4s.max_ms > 5'
}

# Groups 0 to 2 are two calls and a game.
test_a_household() {
	scenario household --rate 1mbit --rate 20mbit --qdisc "dualpi2 bandwidth {rate} qprot" --duration 20s
	runs 'all(loss(0) < 0.02 and loss(1) < 0.01 and loss(2) < 0.02 and .utilisation > 0.97)'
}

run_tests "$@"
