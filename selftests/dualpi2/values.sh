#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# pvmark, csaqm and pvpie. A packet with DSCP 7 carries its value in the field that `id` sets.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

test_the_marker_writes_values_and_keeps_headers_valid() {
	tc qdisc add dev d0 root handle 10: pvmark tvf 5 1tbit:1024,1tbit:1 class 5
	capture dualpi2-testtool send d0 ecn=ect0{,",v6",",encap=pppoe",",gso=3"}
	# log2(1024) in units of 1/2048.
	received 'length == 6 and all(.dscp == 7 and .id == 20480 and .ecn == "ect0")'
}

test_the_edge_overwrites_what_a_sender_claims() {
	local qdisc
	for qdisc in pvmark "csaqm edge" "pvpie edge"; do
		new_link
		batch "qdisc add dev d0 root handle 10: $qdisc tvf 5 1tbit:1024,1tbit:1 class 5"
		capture dualpi2-testtool send d0 dscp=7,id=65535{,",v6",",fragmentable"}
		received 'map([.dscp, .id]) == [[7, 20480], [7, 20480], [0, 65535]]'
		stats '.marker.uncarried == 1'
	done
}

test_filters_choose_the_class() {
	batch "qdisc add dev d0 root handle 10: pvmark" "filter add dev d0 parent 10: u32 match ip src 192.0.2.4 classid 10:4" \
		"filter add dev d0 parent 10: u32 match ip src 192.0.2.1 classid 10:1" "filter add dev d0 parent 10: u32 match ip src 192.0.2.3 classid 10:3"
	capture dualpi2-testtool send d0 --mix host=4,tag=4,size=60 count=300,host={1,2,3},tag=1 
	# shellcheck disable=SC2016
	received 'tag(4)[0].id == 65535 and (tag(1) | [range(3) as $class | [.[range($class; length; 3)].id] | add] | .[0] > .[1] and .[1] > .[2])'
}

test_a_full_table_is_no_failure() {
	tc qdisc add dev d0 root handle 10: pvmark flows 4 average 1s
	capture dualpi2-testtool send d0 count=200,ports=200
	received 'length == 200 and all(.dscp == 7)'
	stats '.marker.pooled > 150'
}

test_a_bad_policy_is_refused() {
	refuses "tvf must be decreasing" tc qdisc add dev d0 root pvmark tvf 5 1mbit:1,2mbit:2
	refuses "class has no tvf" tc qdisc add dev d0 root pvmark class 6
	refuses "tvf has no meaning with core" tc qdisc add dev d0 root csaqm tvf 5 1mbit:2,2mbit:1
	tc qdisc add dev d0 root pvmark
	refuses "tvf needs 2 to 8 points" dualpi2-testtool change d0 pvmark 10=8:5
}

# At 1014 bytes to the millisecond, times are counts of packets.
CAPACITY="capacity 8112kbit interval 0"

test_csaqm_pushes_out_lower_values_when_full() {
	hold csaqm "$CAPACITY threshold 6100us max_delay 6100us default_value 50"
	send dscp=7,id=100,count=3 count=2 dscp=7,id=10 dscp=7,id=200,count=3,v6 dscp=7,id=20
	release
	received 'map(.id) == [100, 100, 100, 200, 200, 200]'
	stats '.queue | ."drops-pushout" == 3 and ."drops-limit" == 1 and .unmarked == 2'
	drained
}

test_csaqm_marks_or_drops_below_the_threshold_value() {
	hold csaqm "$CAPACITY threshold 4100us"
	send tag=1,dscp=7,id=10,ecn=ect0 tag=2,dscp=7,id=10 tag=3,dscp=7,id=900 tag=4,dscp=7,id=20,count=3 tag=5,dscp=7,id=500,count=4,ecn=ect0
	release
	received 'map([.tag, .ecn]) == [[1, "ce"], [3, "not-ect"], [4, "not-ect"]] + [range(4) | [5, "ect0"]]'
	stats '.queue | .marks == 1 and ."drops-aqm" == 3'
}

slow_link() {
	batch "qdisc add dev d0 root handle 1: htb default 1" \
		"class add dev d0 parent 1: classid 1:1 htb rate 400kbit burst 1100 cburst 1100 quantum 1514" "qdisc add dev d0 parent 1:1 handle 10: $*"
}

test_csaqm_measures_the_capacity_and_shows_its_threshold_value() {
	slow_link csaqm threshold 100ms max_delay 4s
	send dscp=7,id=300,ecn=ect0,count=600
	sleep 1.5
	stats '.aqm | .ctv == 301 and (."capacity-bytes-per-s" / 50000 - 1 | fabs) < 0.15'
}

test_pvpie_sheds_the_lower_values() {
	slow_link pvpie max_burst 0
	send --mix --gap 5000 dscp=7,id=1000,count=250,tag=1 dscp=7,id=60000,count=250,tag=2,size=60
	stats '.queue."drops-aqm" > 50 and .aqm."prob-ppm" > 0'
}

run_tests "$@"
