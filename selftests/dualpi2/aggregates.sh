#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Aggregates however they were made, and odd packets through both the fast path and the full one.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

# Marks every packet in L, and no other, whatever the timing.
MARK_L="step_thresh 0 no_step_floor target 1000s beta 0.004"

dualpi2-testtool encapsulator "$work/ipip.o"

# On older kernels, adding clsact empties the device's queues, so this comes before the gate.
zero_gso_segs() { batch "qdisc add dev d0 clsact" "filter add dev d0 egress bpf da obj $work/ipip.o sec tc" 2>/dev/null; }

test_an_aggregate_whose_count_is_zero_is_split() {
	local qdisc
	for qdisc in dualpi2 csaqm; do
		new_link
		zero_gso_segs
		hold $qdisc
		send count=5,gso=10,size=1028,dscp=7
		stats '.qlen == 50'
	done
}

test_an_unsplit_aggregate_counts_as_its_segments() {
	local setup
	for setup in true zero_gso_segs; do
		new_link
		$setup
		hold dualpi2 "$MARK_L" no_split_gso limit 3 memlimit 1m histogram 4s
		send count=4,gso=40,ecn=ect1
		stats '."l-queue"."arrived-packets" == 160'
		release
		stats '.packets == 120 and (."l-queue" | ."forwarded-packets" == 120 and ."marks-step" == 120 and ."drops-limit" == 40
			and (.histogram | add) == 120 and ."delay-mean-ns" > ."delay-max-ns" / 2)'
		says " 120 pkt" tc -s class show dev d0 classid 10:1
	done
}

# As one aggregate, with ECT(1), and with the payload that `capture` knows.
ten_datagrams() {
	python3 - <<-'END'
		import socket
		sender = socket.socket(type=socket.SOCK_DGRAM)
		sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 1)
		sender.setsockopt(socket.IPPROTO_UDP, 103, 1000)  # UDP_SEGMENT
		sender.sendto(b"DPI2\x1c".ljust(1000, b"\0") * 10, ("192.0.2.2", 9))
	END
}

# The sender's device splits ten datagrams apart in one go, and GRO at the far end lists them up again.
test_a_fraglist_aggregate_is_marked_in_every_segment() {
	trap 'ip link del in' EXIT
	batch_ip "link add in up arp off type veth peer in-far" "link set in-far up" "address add 192.0.2.1/24 dev in"
	ethtool -K in tx-udp-segmentation off tso off
	ethtool -K in-far gro on rx-gro-list on
	batch "qdisc add dev in-far ingress" "filter add dev in-far ingress matchall action mirred egress redirect dev d0"

	hold pfifo
	ten_datagrams
	stats '.qlen == 1'
	tc qdisc del dev d0 root

	hold dualpi2 "$MARK_L" no_split_gso
	ten_datagrams
	release
	received 'length == 10 and marked == 10'
}

# outcome SETUP OPTIONS [FILTER]: what 300 odd frames leave as, and how they were counted.
outcome() {
	new_link mtu 9000
	$1
	hold dualpi2 "$MARK_L $2"
	[[ ! ${3-} ]] || tc filter add dev d0 parent 10: "${@:3}"
	dualpi2-testtool send-odd d0 1 300
	tc -s -j qdisc show dev d0 | jq -c '.[] | select(.handle == "10:") | [.qlen, .backlog, .drops, ."pkts-in-l", ."pkts-in-c", .maxq]'
	dualpi2-testtool capture --raw d1 tc qdisc change dev d0 handle 2: plug release_indefinite | sha256sum
	tc -s -j qdisc show dev d0 | jq -c '.[] | select(.handle == "10:") | [.packets, .bytes, ."ecn-mark",
		(."l-queue", ."c-queue" | ."arrived-packets", ."forwarded-packets", ."forwarded-bytes")]'
}

# `histogram` turns dualpi2's fast path off, and a filter rust/net's. Neither changes any packet's fate.
test_the_fast_path_changes_nothing() {
	local setup split fast
	for setup in true zero_gso_segs; do
		for split in split_gso no_split_gso; do
			fast=$(outcome $setup $split)
			echo "$setup $split: $fast"
			tail -n 1 <<<"$fast" | check '.[0] > 300 and .[2] > 50'
			diff <(echo "$fast") <(outcome $setup "$split histogram 1s" protocol 0x1234 matchall classid 10:1)
		done
	done
}

require ethtool python3
# Ten segments take 0.1 ms at 800 Mb/s, and 0.4 ms at 200.
test_auto_split_gso_leaves_whole_what_the_link_sends_quickly() {
	hold dualpi2 bandwidth 800mbit auto_split_gso target 1000s beta 0.004
	send gso=10
	stats '.qlen == 1'
	change dualpi2 bandwidth 200mbit
	send gso=10
	stats '.qlen == 11 and ."c-queue"."arrived-packets" == 20'
	release
	drained
}

run_tests "$@"
