#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# dualpi2-apply.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

apply() {
	printf '%s\n' "version = 1" "$@" >"$work/d0.toml"
	dualpi2-apply start d0 "$work/d0.toml"
}

state() {
	ip -br link | cut -d' ' -f1
	tc qdisc show
	tc filter show dev d0 ingress
}

BOTH=('upload = "bandwidth 10mbit qprot"' 'download = "bandwidth 20mbit ingress"')

test_apply_shapes_both_ways_and_stop_undoes_it() {
	state >"$work/before"
	apply "${BOTH[@]}"
	send count=2,ecn=ect1
	capture dualpi2-testtool send d1 count=3,ecn=ect1
	says "pkts_in_l 2" tc -s qdisc show dev d0
	says "pkts_in_l 3" tc -s qdisc show dev ifb-d0
	apply "${BOTH[@]}"
	tc -j filter show dev d0 ingress | check 'map(.options // empty) | length == 1'
	apply 'upload = "bandwidth 5mbit"'
	[[ $(state) == *5Mbit* && $(state) != *qprot* && $(state) != *ifb-d0* ]] || fail "$(state)"
	dualpi2-apply stop d0
	dualpi2-apply stop d0
	state | diff "$work/before" -
}

test_status_tells_of_a_rate_tracker_that_has_replaced_the_qdisc_and_a_reload_repairs_it() {
	apply "${BOTH[@]}"
	tc qdisc change root dev d0 cake bandwidth 8mbit
	refuses "as rate trackers such as cake-autorate send" dualpi2-apply status d0 "$work/d0.toml"
	apply "${BOTH[@]}"
	says "This matches" dualpi2-apply status d0 "$work/d0.toml"
	dualpi2-apply stop d0
}

test_software_flow_offload_fails_start_and_status() {
	require nft
	batch_ip "link add v link d0 up type vlan id 2"
	printf '%s\n' "version = 1" "${BOTH[@]}" >"$work/v.toml"
	[[ $(dualpi2-apply start v "$work/v.toml" 2>&1) != *offload* ]]
	nft 'table ip quick { flowtable fast { hook ingress priority 0; devices = { d0 }; }; }'
	trap 'nft delete table ip quick; dualpi2-apply stop v' EXIT
	refuses "shape d0 instead" dualpi2-apply start v "$work/v.toml"
	refuses "shape d0 instead" dualpi2-apply status v "$work/v.toml"
	says 10Mbit tc qdisc show dev v
	batch_ip "link add name br0 up type bridge" "link set d0 master br0"
	refuses "past br0, and they are not shaped; shape d0 instead" dualpi2-apply start br0 "$work/v.toml"
	refuses "shape d0 instead" dualpi2-apply status br0 "$work/v.toml"
	dualpi2-apply stop br0 && ip link del br0
}

test_the_units_capabilities_can_read_another_users_list() {
	printf '%s\n' id,down,up,ipv4 a,10,10,198.51.100.1 >"$work/list.csv"
	printf '%s\n' 'version = 1' 'subscribers = "list.csv"' >"$work/d0.toml"
	chown 1000:1000 "$work/list.csv" && chmod 600 "$work/list.csv"
	local unit
	unit=$(sed -n 's/^CapabilityBoundingSet=//p' "$(dirname "$0")/../../tools/apply/dualpi2@.service" | sed 's/ \?CAP_/,+/g')
	setpriv --bounding-set "-all${unit,,}" dualpi2-apply start d0 "$work/d0.toml"
	dualpi2-apply stop d0
}

test_a_line_with_shared_gets_its_mq() {
	new_link numtxqueues 3
	state >"$work/before"
	local shared=('upload = "bandwidth 10mbit shared"' 'download = "bandwidth 20mbit ingress shared"')
	apply "${shared[@]}"
	# Under two frames in all, so that the AQM drops none.
	send count=20,ports=20,size=100
	capture dualpi2-testtool send d1 count=3
	apply "${shared[@]/10mbit/11mbit}"
	tc -s -j qdisc show | check 'map(select(.options.shared)) | group_by(.dev) | map([length, (map(.options.bandwidth) | unique), (map(.packets) | add)])
		== [[3, [1375000], 20], [3, [2500000], 3]]'
	says "upload: under mq, dualpi2" dualpi2-apply status d0 "$work/d0.toml"
	apply "${BOTH[@]}"
	[[ $(state) != *shared* ]] || fail "$(state)"
	apply "${shared[@]}"
	dualpi2-apply stop d0
	state | diff "$work/before" -
}

test_a_bad_configuration_changes_nothing() {
	apply "${BOTH[@]}"
	state >"$work/before"
	refuses 'this needs root' setpriv --bounding-set -net_admin dualpi2-apply start d0 "$work/d0.toml"
	refuses 'line 2: "bandwidth" takes' apply 'upload = "bandwidth fast"'
	refuses 'line 2: "20Mbps" is ambiguous' apply 'upload = "bandwidth 20Mbps"'
	refuses 'line 2: ramp has no meaning' apply 'upload = "single_queue ramp 1ms"' 'download = "bandwidth 1mbit"'
	state | diff "$work/before" -
	dualpi2-apply stop d0
}

test_what_others_set_up_is_left_alone() {
	batch "qdisc add dev d0 root pfifo" "qdisc add dev d0 ingress" "filter add dev d0 ingress pref 65000 u32 match u8 0 0"
	state >"$work/before"
	refuses "d0 has a qdisc of its own" apply "${BOTH[@]}"
	refuses "cannot redirect what arrives" apply "${BOTH[1]}"
	dualpi2-apply stop d0
	state | diff "$work/before" -
}

test_someone_elses_ifb_of_our_name_is_left_alone() {
	ip link add ifb-d0 up type ifb
	batch "qdisc add dev d0 ingress" "filter add dev d0 ingress matchall action skbedit priority 1 pipe action mirred egress redirect dev ifb-d0"
	state >"$work/before"
	refuses "takes every packet before ours could; remove it with \`tc filter del dev d0 ingress pref 49152" apply "${BOTH[@]}"
	apply "${BOTH[0]}"
	dualpi2-apply stop d0
	state | diff "$work/before" -
	tc filter del dev d0 ingress
	refuses "ifb-d0 exists, and was not made by dualpi2-apply" apply "${BOTH[@]}"
	ip link del ifb-d0
}

test_a_ctinfo_filter_is_to_be_continued_and_not_deleted() {
	batch "qdisc add dev d0 ingress" "filter add dev d0 ingress matchall action ctinfo dscp 0xfc000000 0x01000000"
	refuses "add it again with \`continue\` after its action" apply "${BOTH[@]}"
	batch "filter del dev d0 ingress" "filter add dev d0 ingress matchall action ctinfo dscp 0xfc000000 0x01000000 continue"
	apply "${BOTH[@]}"
	dualpi2-testtool send d1 count=3
	tc -s -j qdisc show dev ifb-d0 | check '.[0]."pkts-in-c" == 3'
	dualpi2-apply stop d0
}

test_shared_filters_are_refused() {
	tc qdisc add dev d0 ingress_block 5 clsact
	refuses "shares its ingress filters" apply "${BOTH[@]}"
}

test_a_reload_keeps_packets_counters_and_the_handle() {
	apply 'upload = "bandwidth 8kbit target 1000s beta 0.004 qprot raw overhead 9"'
	send count=50,size=1400
	apply 'upload = "bandwidth 9kbit target 999s beta 0.004"'
	tc -s -j qdisc show dev d0 | check '.[0] | .handle == "d2a:" and .qlen > 0 and .qlen + .packets == 50 and
		(.options | .bandwidth == 1125 and (has("qprot") or has("overhead") or has("raw") | not))'
}

test_what_the_first_release_made_is_taken_over() {
	state >"$work/before"
	ip link add ifb-d0 up type ifb
	batch "qdisc add dev d0 root handle d2b: dualpi2 nqb" "qdisc add dev ifb-d0 root handle d2a: dualpi2 bandwidth 1mbit" \
		"qdisc add dev d0 ingress" "filter add dev d0 ingress pref 65000 matchall action mirred egress redirect dev ifb-d0"
	apply "${BOTH[@]}"
	says "This matches" dualpi2-apply status d0 "$work/d0.toml"
	dualpi2-apply stop d0
	state | diff "$work/before" -
}

test_status_says_what_differs() {
	apply "${BOTH[@]}"
	says "download: on ifb-d0, dualpi2 " setpriv --bounding-set -net_admin dualpi2-apply status d0 "$work/d0.toml"
	tc qdisc change dev d0 handle d2a: dualpi2 no_qprot
	ip link set ifb-d0 down
	refuses "would set dualpi2 on d0, bring ifb-d0 up" dualpi2-apply status d0 "$work/d0.toml"
	apply "${BOTH[@]}"
	says "This matches" dualpi2-apply status d0 "$work/d0.toml"
	dualpi2-apply stop d0
}

test_check_takes_an_interfaces_name_unless_a_file_has_it() {
	refuses "/etc/dualpi2/d0.7.toml: No such file" dualpi2-apply check d0.7
	refuses "dualpi2-apply: d0.7.toml: No such file" dualpi2-apply check d0.7.toml
	printf '%s\n' 'version = 1' 'upload = "bandwidth 7mbit"' >"$work/d0.7"
	says "bandwidth 7mbit" env -C "$work" dualpi2-apply check d0.7
}

test_check_resolves_and_warns() {
	printf '%s\n' "version = 1" 'upload = "bandwidth 400000 pppoe-ptm"' 'download = "bandwidth unlimited"' >"$work/d0.toml"
	dualpi2-apply check "$work/d0.toml" >"$work/said" 2>&1
	for words in "bandwidth 400Kbit overhead 30 ptm" 'upload: "bandwidth 400000" means 400Kbit' "unlimited bandwidth shapes nothing"; do
		says "$words" cat "$work/said"
	done
}

test_it_needs_no_other_program_and_takes_a_name_from_systemd() {
	ip link add br-lan type dummy
	printf '%s\n' "version = 1" "${BOTH[@]}" >"$work/br-lan.toml"
	env -i "$(command -v dualpi2-apply)" start br/lan "$work/br-lan.toml"
	says 20Mbit tc qdisc show dev ifb-br-lan
	ip link del br-lan
	dualpi2-apply stop br/lan
	[[ $(state) != *br-lan* ]] || fail "$(state)"
}

test_mishaps_and_failed_steps_never_cut_the_line() {
	local rounds=1
	[[ $(</proc/cpuinfo) != *"User Mode Linux"* ]] || rounds=12
	dualpi2-testtool stress apply --rounds "$rounds" --seconds 100000
}

require dualpi2-apply
run_tests "$@"
