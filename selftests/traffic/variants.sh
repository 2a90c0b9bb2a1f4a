#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What each variant is for, on short runs of the lab's scenarios.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"

test_single_queue_pi2_balances_where_pie_starves_cubic() {
	scenario single-queue --warmup 20s --duration 60s
	runs '(run("dualpi2 single_queue").rate_ratio | . > 0.5 and . < 2) and run("pie").rate_ratio > 5'
}

test_the_time_shift_bounds_classics_extra_delay() {
	lab --flow udp,ecn=ect1,rate=140% --flow udp,rate=2% --qdisc "dualpi2 scheduler tshift tshift 10ms"
	runs 'run | .classic.max_ms - .l4s.max_ms < 11 and .classic.mean_ms > .l4s.mean_ms + 9'
}

test_curvy_reds_delay_grows_with_load_and_survives_a_flood() {
	scenario curvy-red --qdisc "dualpi2 aqm curvy_red"
	runs 'mix("1 of each").classic.mean_ms * 1.3 < mix("3 of each").classic.mean_ms
		and mix("3 of each").classic.mean_ms * 1.3 < mix("10 of each").classic.mean_ms
		and (mixes(".* of each") | all(.l4s.mean_ms < 1)) and mix("flood").l4s.max_ms < 400'
}

test_the_shaper_is_within_one_percent() {
	lab --rate 1mbit --rate 30mbit --rate 1gbit --flow udp,rate=110% --qdisc "dualpi2 bandwidth {rate}" --warmup 500ms --duration 2s
	runs 'all(.utilisation | near(1; 0.01))'
}

# RFC 9331 5.1: a flow-aware queue may drop only from the flows that cause the overload.
test_protection_shields_the_innocent_and_spares_prague() {
	scenario protection --qdisc "dualpi2 qprot"
	runs 'mixes(".*flood.*") | all(traffic("call").p99_ms < 2 and loss("call") < 0.01)'
	runs 'mixes("[0-9]+ Prague|Prague and Cubic") | all(.qdisc | .qprot.redirected < ."l-queue"."arrived-packets" / 1000)'
	runs 'mixes("Prague and flood.*") | all(rate("prague") > 40 / 5)'
}

# DCTCP is the sender, since Prague now and then takes so high a threshold for a Classic queue.
test_wifi_keeps_a_bursty_link_full() {
	scenario bursty --flow dctcp --qdisc dualpi2 --qdisc "dualpi2 wifi" --warmup 15s
	runs 'run("dualpi2").utilisation < 0.5 and run("dualpi2 wifi").utilisation > 0.95'
}

test_csaqm_gives_gold_twice_silver() {
	lab --rate 100mbit --qdisc "csaqm edge" --flow ecn-cubic,count=5,class=1,name=gold --flow dctcp-ect0,count=5,class=1,name=gold-dctcp \
		--flow ecn-cubic,count=5,class=2,name=silver --flow dctcp-ect0,count=5,class=2,name=silver-dctcp
	runs 'run | (rate("gold") + rate("gold-dctcp") | near(13.33; 0.15)) and (rate("silver") + rate("silver-dctcp") | near(6.67; 0.15))
		and (.classic.mean_ms | near(20; 0.25))'
}

test_csaqm_and_pvpie_hold_an_unresponsive_flow_near_its_share() {
	lab --qdisc "csaqm edge" --qdisc "pvpie edge" --flow ecn-cubic --flow dctcp-ect0 --flow udp,rate=60mbit
	runs 'all(rate("udp") | near(13.33; 0.3))'
}

# While the flood lasts, TCP gets drops too, and so the yardstick is an honest flood beside TCP without ECN.
test_csaqm_gives_a_flood_nothing_for_claiming_ecn() {
	local honest
	scenario csaqm-unresponsive --flow cubic --flow reno --flow udp,rate=60mbit
	honest=$(jq '.runs[0].groups[2].mbps[0]' "$work/results.json")
	scenario csaqm-unresponsive --flow ecn-cubic --flow dctcp-ect0 --flow udp,rate=60mbit,ecn=ect0
	runs "run | (rate(\"udp\") | near($honest; 0.1)) and rate(\"udp\") < 40 / 2 and .classic.mean_ms < 40"
}

run_tests "$@"
