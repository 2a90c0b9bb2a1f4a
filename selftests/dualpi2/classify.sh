#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Which queue a packet goes to: by ECN, priority, filter and DSCP.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

CODEPOINTS=("tag=0" "tag=1,ecn=ect1" "tag=2,ecn=ect0" "tag=3,ecn=ce")
ORDERED="step_thresh 1000s target 1000s beta 0.004 scheduler strict"

# in_l OPTIONS TAGS STREAM...: of a packet in each stream, these overtake a Classic one.
in_l() {
	new_link
	hold dualpi2 "$ORDERED" "$1"
	[[ ! ${filters-} ]] || batch "$filters"
	send tag=99,host=99 "${@:3}"
	release
	received "length == $# - 1 and (map(.tag) | .[:index(99)]) == $2"
}

# RFC 9331 5.1: ECT(1) and CE must get L4S treatment, unless another classifier overrides.
# RFC 9331 5.3: CE must count as L4S, unless its flow is known to be Classic.
test_ect1_and_ce_go_to_l_in_both_ip_versions() {
	in_l "" '[1,3,1,3]' "${CODEPOINTS[@]}" "${CODEPOINTS[@]/%/,v6}"
	stats '."pkts-in-l" == 4 and ."pkts-in-c" == 5'
}

test_any_ect_takes_ect0_too() { in_l any_ect '[1,2,3]' "${CODEPOINTS[@]}"; }
test_no_l4s_takes_nothing() { in_l no_l4s '[]' "${CODEPOINTS[@]}"; }

test_priority_names_a_class() {
	in_l "" '[1,2,5]' tag=0,priority=10:0 tag=1,priority=10:1 tag=2,priority=10:2 tag=3,priority=10:3 \
		tag=4,priority=11:1 tag=5,priority=10:0,ecn=ect1 tag=6,priority=10:9
}

test_a_filter_names_a_class_and_a_miss_inherits_none() {
	filters="filter add dev d0 parent 10: u32 match ip src 192.0.2.5 classid 10:1
		filter add dev d0 parent 10: u32 match ip src 192.0.2.6 classid 10:77"
	in_l "" '[1,4]' tag=1,host=5 tag=2,host=4 tag=3,host=6 tag=4,host=5 tag=5,v6
}

# RFC 9331 5.4.1.2: an exclusion from L must be tested before the ECN field.
test_filter_first_excludes_ect1_from_l() {
	filters="filter add dev d0 parent 10: u32 match ip src 192.0.2.5 classid 10:3
		filter add dev d0 parent 10: u32 match ip src 192.0.2.6 action ok"
	local streams=("tag=1,ecn=ect1,host=5" "tag=2,ecn=ect1" "tag=3,ecn=ect1,host=6")
	in_l "" '[1,2,3]' "${streams[@]}"
	in_l filter_first '[2,3]' "${streams[@]}"
	received 'tag(1)[0].ecn == "ect1"'
}

# RFC 9331 5.4.1.1: other traffic that is let into L must not get an L4S codepoint.
test_nqb_steers_by_dscp_and_rewrites_nothing() {
	local streams=("tag=1,dscp=45" "tag=2,dscp=46,v6" "tag=3,dscp=45,v6,ecn=ect0" "tag=4")
	in_l "" '[]' "${streams[@]}"
	in_l nqb '[1,3]' "${streams[@]}"
	received '.[:2] | map([.dscp, .ecn]) == [[45, "not-ect"], [45, "ect0"]]'
	in_l "nqb 0x2e,1" '[2]' "${streams[@]}"
}

test_a_filters_verdict_is_obeyed() {
	ip link add side type dummy
	ip link set side up
	hold dualpi2
	batch "filter add dev d0 parent 10: u32 match ip src 192.0.2.5 action drop" \
		"filter add dev d0 parent 10: u32 match ip src 192.0.2.6 action trap" \
		"filter add dev d0 parent 10: u32 match ip src 192.0.2.7 action mirred egress redirect dev side"
	send host=5,count=2 host=6 host=7,count=3 tag=1
	counted 1 1014
	stats '.drops == 2'
	ip -s -j link show side | check '.[0].stats64.tx.packets == 3'
	ip link del side
	release
	received 'map(.tag) == [1]'
}

# The program returns TC_ACT_REDIRECT, which only ingress and clsact carry out.
test_a_redirect_that_cannot_happen_is_a_drop() {
	hold dualpi2
	tc filter add dev d0 parent 10: matchall action bpf bytecode '1,6 0 0 7'
	send count=3
	stats '.drops == 3'
	release
	drained
}

test_exclusion_works_on_an_ifb() {
	ip link add ifb9 type ifb
	ip link set ifb9 up
	batch "qdisc add dev d1 ingress" "filter add dev d1 ingress matchall action mirred egress redirect dev ifb9" \
		"qdisc add dev ifb9 root handle 10: dualpi2 filter_first" \
		"filter add dev ifb9 parent 10: protocol ip u32 match ip src 192.0.2.5 classid 10:3"
	capture dualpi2-testtool send d0 ecn=ect1,count=3 ecn=ect1,host=5,count=2
	dev=ifb9 stats '."pkts-in-l" == 3 and ."pkts-in-c" == 2 and .packets == 5'
	ip link del ifb9
}

run_tests "$@"
