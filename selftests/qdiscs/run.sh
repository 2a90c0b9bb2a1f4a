#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: run.sh FOLDER
#
# Other qdiscs on rust/net: the manual's, and those beside this file, which builds.sh puts in FOLDER.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
modules=$1

load() { [[ -e /sys/module/$1 ]] || insmod "$modules/$1.ko"; }

test_stale_packets_are_dropped_and_the_parent_is_told() {
	load sch_stale
	hold stale
	send tag=1,count=5
	sleep 0.1
	send tag=2,count=3
	release
	received 'map(.tag) == [2, 2, 2]'
	stats '.drops == 5'
	drained
}

# A thin flow shares the heavy one's FIFO once in 64 times, so only half of them need be early.
test_the_manuals_qdisc_serves_flows_in_turn_and_drops_from_the_longest() {
	hold flows
	send count=300 tag=1,count=8,port=1,ports=8
	counted 200 $((200 * 1014))
	release
	received 'length == 200 and (tag(1) | length) == 8 and (tag(0) | .[0].nth) == 108 and (.[:20] | tag(1) | length) >= 4'
	stats '.drops == 108'
	drained
}

# between PARENT CLASS QDISC: three packets of different sizes for QDISC, and four for its sibling.
between() {
	echo "$3 under $1"
	new_link
	gate "qdisc add dev d0 parent 1:1 handle 3: $1" "class add dev d0 parent 3: classid 3:1 $1 ${2/N/2}" \
		"class add dev d0 parent 3: classid 3:2 $1 ${2/N/3}" "filter add dev d0 parent 3: matchall classid 3:1" \
		"qdisc add dev d0 parent 3:1 handle 10: $3"
	send tag=1,size=100 tag=2,size=900 tag=3,size=500 tag=4,count=4,priority=3:2
	release
	drained
}

# QFQ schedules classes of different weights apart, and then crashes if a peek empties one.
test_no_way_of_losing_the_last_packet_harms_a_parent() {
	local parent qdisc
	load sch_careless
	for parent in qfq:"weight N" hfsc:"sc rate 1gbit" htb:"rate 1gbit quantum 1514" drr:; do
		for qdisc in discards:3 drops:3 forgets:3 keepsfirst:1 swaps:3; do
			between "${parent%:*}" "${parent#*:}" "${qdisc%:*}"
			# A parent that also peeks as packets arrive gets one more out.
			received "(tag(4) | length) == 4 and (tag(${qdisc#*:}) | length) == 1 and length <= 6"
		done
	done
}

test_nothing_can_hold_on_to_a_module_whose_init_then_fails() {
	insmod "$modules/sch_late.ko" 2>/dev/null &
	sleep 0.5
	says coming cat /sys/module/sch_late/initstate
	refuses "qdisc kind is unknown" tc qdisc add dev d0 root late
	refuses "No such file" nsenter -t 1 -n sysctl -w net.core.default_qdisc=late
	! wait $! || fail "it loaded"
}

run_tests "${@:2}"
