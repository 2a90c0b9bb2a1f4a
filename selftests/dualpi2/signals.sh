#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Marks and drops: the step, the square law, overload, and their variants.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

CALM="target 1000s beta 0.004"
# p' stops at 1/4, where L gets every packet marked and Classic one in sixteen.
QUARTER="$SATURATE overflow coupling_factor 4"
NO_STEP="step_thresh 1000s"

# pass OPTIONS STREAM...
pass() {
	new_link
	hold dualpi2 "$1"
	send --mix "${@:2}"
	sleep 0.15
	release
}

marks() { received "map(.ecn == \"ce\" | if . then 1 else 0 end) == $1"; }

# RFC 9331 5.2: L4S congestion must be signalled as soon as possible.
test_the_step_spares_a_packet_that_finds_l_empty() {
	pass "$CALM" ecn=ect1,count=5
	marks '[0,1,1,1,1]'
	stats '."step-mark" == 4 and ."ecn-mark" == 4 and ."l-queue"."marks-step" == 4'
	pass "$CALM no_step_floor" ecn=ect1,count=5
	marks '[1,1,1,1,1]'
	pass "$CALM min_qlen_step 4" ecn=ect1,count=5
	marks '[0,0,0,0,1]'
	pass "$CALM $NO_STEP" ecn=ect1,count=5
	marks '[0,0,0,0,0]'
}

test_a_step_in_packets() {
	pass "$CALM step_thresh 2p no_step_floor" ecn=ect1,count=6
	marks '[1,1,1,0,0,0]'
}

test_a_step_in_bytes() {
	pass "$CALM step_thresh 1000b no_step_floor" ecn=ect1,count=6,size=486
	marks '[1,1,1,0,0,0]'
	says "step_thresh 1000B" tc qdisc show dev d0
	change dualpi2 step_thresh 1ms
	stats '.options | ."step-thresh-us" == 1000 and ."step-thresh-bytes" == null'
}

test_a_ramp_marks_in_proportion() {
	hold dualpi2 "$CALM step_thresh 0 ramp 4s"
	send ecn=ect1,count=400
	sleep 0.5
	release
	local mean
	mean=$(tc -s -j qdisc show dev d0 | jq '.[] | ."l-queue"."delay-mean-ns" // empty')
	received "(marked / 400 - ([$mean / 4e9, 1] | min) | fabs) < 0.05"
}

# RFC 9331 5.1: there must be a Classic AQM too, for ECT(0) and Not-ECT.
# RFC 9331 5.2: Classic drop must be about the square of L4S marking.
# RFC 9332 2.5.1: Classic drop must be about (L's marking / k) squared, and L's marking at least the coupled level.
test_classic_gets_the_square() {
	pass "$QUARTER $NO_STEP classic_protection 50" tag=0,count=800 tag=1,count=1600,ecn=ect1 tag=2,count=800,ecn=ect0
	received '(tag(1) | length == 1600 and marked > 1590) and (tag(2) | length) == 800 and (tag(0) | marked) == 0
		and ((800 - (tag(0) | length) + (tag(2) | marked)) - 100 | fabs) < 15'
	stats '."c-queue" | ."drops-aqm" == ."drops-not-ecn" and ."drops-aqm" > 25 and ."marks-classic" > 25'
}

test_a_fractional_coupling_factor() {
	pass "$SATURATE overflow coupling_factor 1.64" count=1000,ecn=ect0
	received '(marked - 1000 / 1.64 / 1.64 | fabs) < 20'
	says "coupling_factor 1.64 " tc qdisc show dev d0
}

# RFC 9332 2.5.1.1: in overload, both kinds of ECN-capable traffic must get Classic drop.
test_overload_drops_ecn_capable_packets_of_both_kinds() {
	pass "$SATURATE" count=100,ecn=ect1 count=100,ecn=ect0
	received 'length <= 4'
	stats '[."l-queue", ."c-queue"] | all(."drops-overload" > 95 and ."drops-ecn" == ."drops-overload")'
	drained
}

test_overflow_drops_none_of_them() {
	pass "$SATURATE overflow" count=100,ecn=ect1 count=100,ecn=ect0
	received 'length == 200'
}

# Curvy RED with a long range holds p' well inside 1/100 to 1/2 for a hold of 0.1 to 2 seconds.
test_l_drop_sets_where_drop_takes_over() {
	local red="aqm curvy_red red_range 4s red_smoothing 1 coupling_factor 0.5 bandwidth 15mbit"
	pass "$red l_drop 1%" count=5000,ecn=ect1,size=100
	drained
	stats '."l-queue"."drops-overload" > 0'
	pass "$red" count=5000,ecn=ect1,size=100
	stats '.drops == 0 or ."l-queue"."delay-max-ns" >= 4e9'
}

# RFC 9332 2.5.2.1: another Classic AQM's operating point should be a time.
test_curvy_red_signals_by_delay_alone() {
	pass "aqm curvy_red red_min 4s red_range 1ms" count=5,ecn=ect0
	stats '."ecn-mark" == 0 or ."c-queue"."delay-max-ns" >= 4e9'
	pass "aqm curvy_red red_range 10ms red_smoothing 1 overflow" count=400,ecn=ect0
	received '(marked - 100 | fabs) < 12'
}

# The average has hardly moved when L leaves, but Classic's head has waited for the whole range.
test_curvy_red_can_couple_l_to_the_delay_that_classic_has_now() {
	local red="aqm curvy_red red_range 100ms red_smoothing 65536 scheduler strict $NO_STEP"
	pass "$red red_coupling instant" tag=1,count=100,ecn=ect1 tag=2,count=100,ecn=ect0
	received 'length == 200 and (tag(1) | marked) > 98 and (tag(2) | marked) < 3'
	pass "$red" tag=1,count=100,ecn=ect1 tag=2,count=100,ecn=ect0
	received 'length == 200 and marked < 20'
}

# At 8 Mb/s, 100 ms are 100,000 bytes, of which a frame's are kept free.
test_the_limit_in_time_follows_the_rate() {
	hold dualpi2 "$CALM bandwidth 8mbit limit_time 100ms"
	send count=300,size=986
	stats '.qlen == 100 and ."c-queue"."drops-limit" == 200'
	change dualpi2 bandwidth 16mbit
	send count=300,size=986
	stats '.qlen == 200'
	new_link
	hold dualpi2 "$CALM bandwidth 8kbit limit_time 1ms"
	send count=5,size=1500
	stats '.qlen == 2'
}

test_nqb_has_a_shallow_buffer_that_spares_a_call_among_l4s_flows() {
	local nqb="$CALM $NO_STEP nqb"
	pass "$nqb nqb_limit 10ms" count=100,dscp=45,size=1000
	received 'length == 6'
	stats '."l-queue"."drops-limit" == 94'
	pass "$nqb nqb_limit 4s" count=100,dscp=45,size=1000
	received 'length == 100'
	pass "$nqb nqb_limit 10ms" count=100,dscp=45,size=200 count=100,dscp=45,ecn=ect1,size=1000
	received 'length == 200'
}

test_drop_enqueue_signals_on_arrival() {
	hold dualpi2 "$QUARTER $NO_STEP drop_enqueue"
	send count=20
	sleep 0.1
	send count=800 count=50,ecn=ect1
	stats '(.drops - 50 | fabs) < 10 and .qlen == 870 - .drops and ."ecn-mark" >= 49'
	release
	stats '(.drops - 50 | fabs) < 10 and ."ecn-mark" <= 50'
	drained
}

test_single_queue_keeps_order_and_couples_the_signals() {
	pass "$QUARTER single_queue" tag=1,count=800,ecn=ect1 tag=2,count=800,ecn=ect0
	received 'map(.tag) == [range(800) | 1, 2] and (tag(1) | marked) > 790 and ((tag(2) | marked) - 50 | fabs) < 10'
}

test_marking_is_chosen_apart_from_the_queue() {
	pass "$QUARTER marking any_ect" count=400,ecn=ect0
	received 'marked > 390'
	stats '."pkts-in-l" == 0'
	pass "$QUARTER any_ect marking l4s_ect" count=800,ecn=ect0
	received '(marked - 50 | fabs) < 10'
	stats '."pkts-in-c" == 0'
}

# RFC 9331 5.1: L4S must have an off switch, with which ECT(1) counts as Not-ECT.
test_no_l4s_treats_ect1_as_not_ect() {
	pass "$QUARTER no_l4s" count=800,ecn=ect1
	received 'marked == 0 and (length - 750 | fabs) < 10'
}

# RFC 9331 5.4.1.1: unexpected codepoints in L must have a defined treatment.
test_classic_packets_in_l_get_scalable_signals_by_default() {
	pass "$CALM" tag=1,count=10,priority=10:1,ecn=ect0
	received 'marked == 9'
	pass "$CALM" count=10,priority=10:1
	received 'length == 1'
	stats '."l-queue"."drops-step" == 9'
}

# RFC 9332 2.5.1.1: ECT(0) in L should be marked with a Classic probability suited to L's delay.
# RFC 9332 2.5.1.1: Not-ECT in L should be dropped with such a probability, or forwarded under queue protection.
test_rfc_codepoints_gives_them_classic_signals() {
	pass "$CALM rfc_codepoints" count=800,priority=10:1,ecn=ect0
	received '(marked - 200 | fabs) < 15'
	pass "$CALM rfc_codepoints" count=800,priority=10:1
	received '(length - 600 | fabs) < 15'
	# No flow is redirected while it has L to itself, and without qprot a quarter would be lost.
	pass "$CALM rfc_codepoints qprot" count=800,priority=10:1
	received 'length == 800'
	stats '."l-queue"."forwarded-packets" > 100'
}

# RFC 9331 5.4.1.2: an excluded packet must get Classic drop or L4S marking, and must not get Classic marking.
# RFC 9332 2.5.1.1: ECT(1) in Classic should be marked with the coupled probability.
test_ect1_in_the_classic_queue_gets_the_coupled_probability() {
	pass "$QUARTER filter_first" count=400,priority=10:3,ecn=ect1
	received 'length == 400 and marked > 390'
	stats '."c-queue"."marks-coupled" > 390'
}

# RFC 9331 5.1: ECT(1) must not become anything but CE, nor CE anything else.
# RFC 9331 5.4.1.2: a packet that is excluded from L must not get a Classic codepoint.
test_no_codepoint_becomes_any_but_ce() {
	local class
	for class in 1 3; do
		pass "$QUARTER $NO_STEP filter_first rfc_codepoints" tag={0,1\,ecn=ect1,2\,ecn=ect0,3\,ecn=ce},count=100,priority=10:$class
		# shellcheck disable=SC2016
		received '[range(4) as $n | tag($n) | map(.ecn) | unique - ["ce"]] as $left | marked > 190 and (tag(0) | marked) == 0
			and $left[0] == ["not-ect"] and $left[1] - ["ect1"] == [] and $left[2] - ["ect0"] == [] and $left[3] == []'
	done
}

test_class_2_is_never_signalled() {
	pass "$SATURATE" count=50,priority=10:2 count=50,priority=10:2,ecn=ect0
	received 'length == 100 and marked == 0'
}

test_the_first_step_of_a_huge_gain_saturates() {
	hold dualpi2 alpha 37 tupdate 500ms target 1ms
	send count=20
	sleep 1.1
	stats '.prob == 1'
}

# RFC 9331 5.1: persistent overload must bring drop, equally likely for L4S and Classic.
test_overload_drops_every_codepoint_and_size_down_to_two_frames() {
	local ecn size
	for ecn in not-ect ect0 ect1; do
		for size in 100 1500; do
			pass "$SATURATE" count=100,ecn=$ecn,size=$size
			stats '[."l-queue", ."c-queue"] | map(."drops-overload") | add == 98'
		done
	done
}

test_an_idle_link_soon_forgets_an_overload() {
	local slow_to_fall="target 1ms tupdate 1ms alpha 0.1 beta 0.004" options
	for options in idle_reset:'== 0' no_idle_reset:'> 0.1'; do
		new_link
		hold dualpi2 "$slow_to_fall ${options%:*}"
		send count=30
		sleep 0.5
		release
		sleep 0.3
		stats ".prob ${options#*:}"
	done
}

# A full queue in overload would otherwise drop all of these, on arrival or as they leave.
test_link_control_survives_a_flood() {
	local control=("tag=1,size=46,"{encap={arp,vlan+arp,pppoe-lcp,pppoe-discovery},solicitation}) options
	for options in link_control:5 no_link_control:0; do
		new_link
		hold dualpi2 "$SATURATE limit 100 ${options%:*}"
		send count=20 "${control[@]}" count=100
		sleep 0.15
		release
		received "(tag(1) | length) == ${options#*:}"
		stats ".overload.\"link-control-spared\" == ${options#*:}"

		new_link
		hold dualpi2 "$CALM limit 10 ${options%:*}"
		send count=20 "${control[@]}"
		counted $((10 + ${options#*:})) $((10140 + ${options#*:} * 330 / 5))
	done
}

test_link_control_cannot_become_a_flood() {
	hold dualpi2 "$CALM" limit 10
	send count=10 count=100,size=46,encap=arp
	stats '.qlen == 18'
	# It may have 4,000 bytes at once, and as many again each second that the release takes.
	pass "$SATURATE" count=2000,size=986,encap=arp
	stats '.overload."link-control-spared" | . >= 4 and . < 12'
}

# RFC 9331 5.4.1.1: other traffic that is let into L should be of a safe kind.
test_queue_protection_redirects_the_flow_that_builds_the_queue() {
	hold dualpi2 "$CALM qprot qprot_score 4ms bandwidth 10mbit"
	send tag=1,ecn=ect1,count=10 tag=2,ecn=ect1,port=2,size=100 tag=1,ecn=ect1,count=50
	stats '.qprot.redirected > 40 and .qprot.redirected == ."pkts-in-c"'
	release
	received 'length == 61 and all(.ecn == "ect1" or .ecn == "ce")'
}

test_queue_protection_leaves_a_lone_flow_and_class_2_alone() {
	hold dualpi2 "$CALM qprot qprot_score 4ms bandwidth 10mbit"
	send ecn=ect1,count=60
	send count=60,port=2,priority=10:2
	stats '.qprot.redirected == 0 and ."pkts-in-l" == 120'
}

run_tests "$@"
