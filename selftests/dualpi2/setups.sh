#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# dualpi2-apply, and the commands of the guides in docs/.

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

test_a_bad_configuration_changes_nothing() {
	apply "${BOTH[@]}"
	state >"$work/before"
	refuses 'this needs root' setpriv --bounding-set -net_admin dualpi2-apply start d0 "$work/d0.toml"
	refuses 'line 2: "bandwidth" takes' apply 'upload = "bandwidth fast"'
	refuses 'line 2: ramp has no meaning' apply 'upload = "single_queue ramp 1ms"' 'download = "bandwidth 1mbit"'
	state | diff "$work/before" -
	dualpi2-apply stop d0
}

test_options_are_tried_on_a_spare_device_first() {
	state >"$work/before"
	TC_LIB_DIR=/nonexistent refuses 'dualpi2-apply: upload: ' apply 'upload = "qprot"' 'download = "bandwidth 1mbit"'
	state | diff "$work/before" -
}

test_what_others_set_up_is_left_alone() {
	batch "qdisc add dev d0 root pfifo" "qdisc add dev d0 ingress" "filter add dev d0 ingress pref 65000 u32 match u8 0 0"
	state >"$work/before"
	refuses "d0 has a qdisc of its own" apply "${BOTH[@]}"
	refuses "cannot redirect the download" apply "${BOTH[1]}"
	dualpi2-apply stop d0
	state | diff "$work/before" -
}

# follow GUIDE: runs its `sh` blocks, on a device that has its name for the interface.
follow() {
	local guide
	guide=$(dirname "$0")/../../docs/$1.md
	[[ -e $guide ]] || skip "there is no $guide"
	ip link set d0 down
	ip link set d0 name eth0 up
	trap 'ip link del eth0; ip link del ifb-eth0 2>/dev/null || true' EXIT
	# shellcheck disable=SC2016
	sed -n '/^```sh$/,/^```$/{/^```/d; s/^sudo //; p}' "$guide" | bash -e
}

test_the_gateway_guide() {
	follow gateway
	dualpi2-testtool send eth0 count=4,ecn=ect1,encap=pppoe
	capture dualpi2-testtool send d1 count=3,ecn=ect1,encap=vlan+pppoe,v6
	says "pkts_in_l 4" tc -s qdisc show dev eth0
	says "pkts_in_l 3" tc -s qdisc show dev ifb-eth0
}

test_the_bng_guide() {
	new_link numtxqueues 2
	follow bng
	capture dualpi2-testtool send eth0 count=4,ecn=ect1,ports=4 count=3
	received 'length == 7'
	tc -s -j qdisc show dev eth0 | check 'map(select(.kind == "dualpi2" and .packets > 0) | [.parent, ."pkts-in-l", ."pkts-in-c"]) == [["2:101", 4, 3]]'
}

require dualpi2-apply
run_tests "$@"
