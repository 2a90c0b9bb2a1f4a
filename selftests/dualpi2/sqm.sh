#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The script for sqm-scripts, called as that calls it.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

script=$(dirname "$0")/../../openwrt/dualpi2/files/dualpi2.qos
[[ -e $script ]] || skip_all "there is no script beside the tests"

# sqm VARIABLE=VALUE...
sqm() {
	: >"$work/defaults.sh"
	ip link add ifb4d0 type ifb 2>/dev/null || true
	env SQM_LIB_DIR="$work" TC=tc IP=ip IFACE=d0 DEV=ifb4d0 UPLINK=19000 DOWNLINK=92000 LINKLAYER=none ZERO_DSCP_INGRESS=1 IGNORE_DSCP_INGRESS=1 "$@" \
		sh -c ". $script; egress && ingress" 2>/dev/null
}

test_the_usual_settings_give_the_gateway_line_both_ways() {
	sqm
	capture dualpi2-testtool send d1 count=3
	tc -s -j qdisc show | check 'map(select(.kind == "dualpi2") | [.options.bandwidth, .options.per, (.options | has("sparse", "nat", "wash")), ."pkts-in-c"]) | sort
		== [[2375000, "src", true, true, false, 0], [11500000, "dst", true, true, true, 3]]'
}

test_the_link_layer_and_the_option_strings_count() {
	sqm LINKLAYER=atm OVERHEAD=44 STAB_MPU=96 EQDISC_OPTS="ack-filter diffserv4" ELIMIT=500
	says "overhead 44 mpu 96 atm" tc qdisc show dev ifb4d0
	[[ $(tc qdisc show dev d0) == *"limit 500p"*diffserv4*ack-filter* ]]
}

run_tests "$@"
