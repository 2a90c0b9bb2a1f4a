#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Length, backlog and memory stay right at every level, for each of our qdiscs.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

QDISCS=(dualpi2 csaqm pvpie pvmark)
# A queue in L makes dualpi2 drop all but the last of these.
DOOMED=priority=10:1
SLOW_TBF="tbf rate 800bit burst 1600 limit 100000000"

for_each_qdisc() {
	local qdisc
	for qdisc in "${QDISCS[@]}"; do
		echo "with $qdisc"
		new_link
		"$1" "$qdisc"
	done
}

limits() {
	hold "$1" limit 5 memlimit 1m
	send count=8,ecn=ect1
	counted 5 5070
	stats '.drops == 3 and .overlimits == 3'
	change "$1" limit 2 memlimit 1m
	counted 2 2028
	change "$1" limit 100 memlimit 1
	counted 0 0
	send count=2
	counted 0 0
	change "$1" memlimit 1m
	send count=2
	release
	received 'length == 2'
	drained
}
test_limits_hold_and_shrink_with_only_l_occupied() { for_each_qdisc limits; }

peeked() {
	batch "qdisc add dev d0 root handle 1: $SLOW_TBF" "qdisc add dev d0 parent 1:1 handle 10: $1"
	send count=6,size=1400
	change "$1" memlimit 1
	# One was sent, and TBF has peeked at the next.
	tc -s -j qdisc show dev d0 | check 'all(.qlen == 1 and .backlog == 1414)'
	stats '(."memory-used" // .queue."memory-used") == 0'
	change "$1" memlimit 1m
	# On 32 bits TBF's timer wraps, and so sends the packet as soon as the rate allows.
	capture sh -ec 'tc qdisc change dev d0 root tbf rate 1gbit burst 100k limit 1m; dualpi2-testtool send d0 count=3'
	received 'length == 4'
	drained
}
test_trimming_beside_a_peeked_packet() { for_each_qdisc peeked; }

test_an_emptied_queue_has_no_delay_and_no_probability() {
	hold dualpi2 alpha 10
	send count=3 count=3,ecn=ect1
	sleep 0.2
	stats '.prob > 0 and ."delay-c" > 0 and ."delay-l" > 0'
	change dualpi2 memlimit 1
	sleep 0.5
	stats '.prob == 0 and ."delay-c" == 0 and ."delay-l" == 0'
}

split() {
	gate "qdisc add dev d0 parent 1:1 handle 3: htb default 1" "class add dev d0 parent 3: classid 3:1 htb rate 1gbit quantum 1514" \
		"qdisc add dev d0 parent 3:1 handle 10: $1 limit 14 memlimit 1m"
	send gso=10,size=1028,ecn=ect1
	counted 10 10420
	send gso=10,size=1028,v6,ecn=ect1
	counted 14 14588
	send gso=10,ecn=ect1
	counted 14 14588
	release
	drained
}
test_a_split_is_counted_even_if_only_some_segments_fit() { for_each_qdisc split; }

test_split_segments_are_marked_one_by_one() {
	hold dualpi2 target 1000s beta 0.004
	send gso=6,ecn=ect1
	sleep 0.01
	release
	received 'length == 6 and marked == 5'
}

test_no_split_gso_keeps_the_aggregate() {
	hold dualpi2 no_split_gso
	send gso=10,size=1028
	counted 1 10420
	release
	stats '.packets == 10 and .bytes == 10420'
}

size_table() {
	tc qdisc add dev d0 root handle 10: stab overhead 100 "$1"
	send gso=10,size=1028
	stats '.bytes == 11420 and .packets == 10'
	tc qdisc replace dev d0 root handle 11: stab linklayer atm overhead 10 mtu 512 tsize 32 pfifo
	send count=10,size=1028
	local whole
	whole=$(tc -s -j qdisc show dev d0 | jq '.[0].bytes')
	tc qdisc replace dev d0 root handle 10: stab linklayer atm overhead 10 mtu 512 tsize 32 "$1"
	send gso=10,size=1028
	stats ".bytes == $whole"
}
test_a_size_table_applies_to_each_segment() { for_each_qdisc size_table; }

test_a_huge_size_table_overhead_cannot_overflow_the_backlog() {
	tc qdisc add dev d0 root handle 10: stab overhead 1048000 dualpi2 bandwidth 8kbit
	send count=2200,size=60
	stats '.backlog > 2e9 and .backlog < 2147483648 and .overlimits > 100'
	change dualpi2 unlimited overflow
	drained
}

test_extreme_mtus() {
	local mtu
	ip link del d0
	ip link add d0 type dummy
	for mtu in 0 2147483647; do
		ip link set d0 mtu $mtu up
		tc qdisc replace dev d0 root handle 10: dualpi2 limit 4294967295 classic_protection 0
		stats '."memory-limit" == 4294967295 and .credit < 0'
		ip link set d0 mtu 1500
		send count=5 count=5,ecn=ect1
		stats '.packets == 10'
		tc qdisc del dev d0 root
	done
}

link_down() {
	batch "qdisc add dev d0 root handle 1: $SLOW_TBF" "qdisc add dev d0 parent 1:1 handle 10: $1"
	send count=5 count=5,ecn=ect1
	ip link set d0 down
	drained
	ip link set d0 up
	capture dualpi2-testtool send d0 tag=1
	received 'map(.tag) == [1]'
}
test_link_down_empties_everything() { for_each_qdisc link_down; }

# under PARENT CLASS: drops at dequeue, with the parent between the gate and the qdisc.
under() {
	local lines=("qdisc add dev d0 parent 1:1 handle 3: $1")
	[[ ! $2 ]] || lines+=("class add dev d0 parent 3: classid 3:1 $2" "filter add dev d0 parent 3: matchall classid 3:1")
	echo "under $1"
	new_link
	gate "${lines[@]}" "qdisc add dev d0 parent 3:1 handle 10: dualpi2 step_thresh 0 no_step_floor target 1000s beta 0.004"
	send count=10,$DOOMED gso=5,tag=1 count=5,tag=2,ecn=ect1,priority=10:1
	release
	received '(tag(1) | length) == 5 and (tag(2) | length) == 5'
	drained
	capture dualpi2-testtool send d0 count=3,tag=3
	received 'length == 3'
	drained
}

test_under_each_parent() {
	under htb "htb rate 1gbit quantum 1514"
	under hfsc "hfsc sc rate 1gbit"
	under drr drr
	under qfq qfq
	under "prio bands 2 priomap 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0"
	under "tbf rate 1gbit burst 100k limit 1m"
	under "netem delay 1ms"
	under "red limit 1000000 min 100000 max 300000 avpkt 1000 burst 200 bandwidth 1gbit"
}

test_a_leaf_that_would_drop_its_last_packet_stalls_no_sibling() {
	local parent
	for parent in "hfsc sc rate 1gbit" "hfsc ls rate 1gbit" "htb rate 1gbit quantum 1514" drr qfq; do
		new_link
		gate "qdisc add dev d0 parent 1:1 handle 3: ${parent%% *}" "class add dev d0 parent 3: classid 3:1 $parent" \
			"class add dev d0 parent 3: classid 3:2 $parent" "filter add dev d0 parent 3: matchall classid 3:1" \
			"qdisc add dev d0 parent 3:1 handle 10: dualpi2 step_thresh 0 no_step_floor"
		send count=4,$DOOMED count=4,tag=1,priority=3:2
		release
		received '(tag(1) | length) == 4'
		stats '.drops > 0'
		drained
	done
}

# QFQ schedules classes of different weights apart, and then crashes if a peek empties one.
test_a_peek_never_drops_the_only_packet() {
	gate "qdisc add dev d0 parent 1:1 handle 3: qfq" "class add dev d0 parent 3: classid 3:1 qfq weight 2" \
		"class add dev d0 parent 3: classid 3:2 qfq weight 3" "filter add dev d0 parent 3: matchall classid 3:1" \
		"qdisc add dev d0 parent 3:1 handle 10: dualpi2 step_thresh 0 no_step_floor"
	send count=1,$DOOMED count=4,priority=3:2
	release
	received 'length == 5'
	drained
}

test_duplicates_from_netem_above() {
	batch "qdisc add dev d0 root handle 1: netem duplicate 100%" "qdisc add dev d0 parent 1:1 handle 10: dualpi2"
	capture dualpi2-testtool send d0 count=5
	received 'length == 10'
	drained
}

test_random_trees() { dualpi2-testtool stress trees --rounds 10 --seconds 10; }
test_mangled_attributes() { dualpi2-testtool stress netlink --rounds 8 --seconds 3; }

run_tests "$@"
