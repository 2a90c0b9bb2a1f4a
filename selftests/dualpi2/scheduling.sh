#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The schedulers and the shaper.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

CALM="target 1000s beta 0.004 step_thresh 1000s"

# classic_among_first COUNT OPTIONS EXPECTED
classic_among_first() {
	new_link
	hold dualpi2 "$CALM $2"
	send tag=0,count=200
	sleep 0.2
	send tag=1,count=200,ecn=ect1
	release
	received "length == 400 and (.[:$1] | tag(0) | length - $3 | fabs) <= 2"
}

# RFC 9332 2.5.1: L must have priority, bounded so that Classic cannot starve.
test_round_robin_gives_classic_its_weight() {
	classic_among_first 200 "" 20
	classic_among_first 200 "classic_protection 35" 70
	classic_among_first 200 "classic_protection 0" 0
}

# No timer runs and nothing more arrives, so a scheduler that once yielded no packet would keep the rest.
# RFC 9332 2.5.1: the scheduler should be work-conserving.
test_every_scheduler_keeps_the_link_busy_while_either_queue_has_packets() {
	local scheduler counts
	for scheduler in wrr tshift strict; do
		for counts in "20 180" "180 20"; do
			new_link
			hold dualpi2 "$CALM scheduler $scheduler"
			send "count=${counts% *}" "count=${counts#* },ecn=ect1"
			release
			received 'length == 200'
		done
	done
}

test_strict_priority() { classic_among_first 200 "scheduler strict" 0; }

# RFC 9332 2.5.2.1: the bound on priority should relate the two queues' delays.
test_the_time_shift_bounds_how_long_classic_yields() {
	classic_among_first 200 "scheduler tshift tshift 100ms" 200
	classic_among_first 200 "scheduler tshift tshift 1000s" 0
	classic_among_first 200 "scheduler tshift tshift 100ms tspeed 16" 0
}

test_switching_live_loses_nothing() {
	hold dualpi2 "$CALM"
	local options lines=()
	send --mix count=50,ecn=ect1 count=50,ecn=ect0
	for options in "scheduler tshift" "scheduler wrr qprot nqb histogram 1s" "bandwidth 1gbit atm" "no_l4s" "l4s any_ect" \
		"aqm curvy_red red_min 4s overflow" "aqm pi2 target 1000s" "unlimited no_qprot no_histogram" single_queue; do
		lines+=("qdisc change dev d0 handle 10: dualpi2 $options")
	done
	batch "${lines[@]}"
	counted 100 101400
	release
	received 'length == 100'
	drained
}

# takes OPTIONS STREAM BYTES: at 80 kb/s, the packets leave this many bytes' time apart.
takes() {
	new_link
	hold dualpi2 "$CALM bandwidth 80kbit $1"
	send "$2"
	capture sh -c 'tc qdisc change dev d0 handle 2: plug release_indefinite; sleep 1'
	# A late timer can only lengthen a gap, so the shortest ones tell.
	received "[range(1; length) as \$n | .[\$n].us - .[\$n - 1].us] | sort | .[length / 3 | floor] / 100 / $3 | . > 0.93 and . < 1.15"
}

test_the_shaper_paces_by_the_size_on_the_wire() {
	takes "" count=25,size=186 200
	takes "overhead 200" count=15,size=100 300
	takes "raw overhead 100" count=15,size=186 300
	takes "overhead 0 mpu 256" count=15,size=60 256
	takes "pppoe-llcsnap" count=20,size=105 212
	takes "overhead 100 no_split_gso" count=10,size=100,gso=2 400
}

test_the_rate_can_change_many_times_without_loss() {
	tc qdisc add dev d0 root handle 10: dualpi2 target 1000s beta 0.004 bandwidth 8kbit
	send count=300
	for rate in {1..200}; do
		echo "qdisc change dev d0 handle 10: dualpi2 bandwidth $((rate % 7 * 50 + 8))kbit"
	done >"$work/changes"
	echo "qdisc change dev d0 handle 10: dualpi2 unlimited" >>"$work/changes"
	capture tc -batch "$work/changes"
	received 'length > 250 and map(.nth) == [range(300 - length; 300)]'
	stats '.packets == 300 and .drops == 0'
}

test_ingress_counts_drops_against_the_rate() {
	local mode
	for mode in egress ingress; do
		new_link
		hold dualpi2 "$SATURATE overflow coupling_factor 1.4 bandwidth 400kbit $mode"
		send count=80
		capture sh -c 'tc qdisc change dev d0 handle 2: plug release_indefinite; sleep 1'
		jq '(.[-1].us - .[0].us) / (length - 1)' "$work/received" >"$work/$mode"
	done
	check ". / $(<"$work/egress") | . > 1.25 and . < 1.6" <"$work/ingress"
}

# Each queue alone could send its 100 frames of 1000 bytes in a second.
test_transmit_queues_share_one_rate_that_any_of_them_can_change() {
	new_link numtxqueues 3
	batch "qdisc add dev d0 root handle 1: mq" "qdisc add dev d0 clsact" \
		"qdisc add dev d0 parent 1:"{1" handle 10:",2" handle 11:",3" handle 12:"}" dualpi2 $CALM bandwidth 8kbit shared" \
		"filter add dev d0 egress u32 match ip src 192.0.2."{1" action skbedit queue_mapping 0",2" action skbedit queue_mapping 1"} \
		"qdisc change dev d0 handle 12: dualpi2 bandwidth 800kbit" "qdisc del dev d0 parent 1:3"
	stats '.options | .bandwidth == 100000 and .shared == "shared"'
	capture sh -c 'dualpi2-testtool send d0 --mix tag=1,host=1,count=100,size=986 tag=2,host=2,count=100,size=986; sleep 2'
	received 'length == 200 and (.[-1].us - .[0].us | . > 1.95e6 and . < 2.3e6) and (.[50:150] | tag(1) | length > 40 and length < 60)'
}

test_shared_is_refused_where_it_could_not_work() {
	gate
	refuses "shared needs mq as its parent" tc qdisc add dev d0 parent 1:1 dualpi2 bandwidth 1mbit shared
	refuses "shared has no meaning with bandwidth unlimited" tc qdisc replace dev d0 root dualpi2 shared
}

run_tests "$@"
