#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Finding and marking the IP header, wherever it lies.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

MARK_ALL="dualpi2 step_thresh 0 no_step_floor target 1000s beta 0.004"

test_ect1_is_found_and_marked_inside() {
	local streams=() layers
	for layers in none vlan qinq+vlan qinq+vlan+vlan+vlan pppoe pppoe-short vlan+pppoe mpls vlan+mpls+mpls \
		mpls+mpls+mpls+mpls+mpls+mpls+mpls+mpls; do
		streams+=("ecn=ect1,dscp=10,id=777,encap=$layers"{,",v6"})
	done
	hold "$MARK_ALL"
	send "${streams[@]}"
	stats '."pkts-in-l" == 20'
	release
	received 'marked == 20 and all(.dscp == 10 and .id == 777)'
}

test_what_is_uncertain_is_classic_and_untouched() {
	hold "$MARK_ALL" any_ect
	send ecn=ect1,encap={pppoe-lcp,vlan+vlan+vlan+vlan+vlan,mpls+mpls+mpls+mpls+mpls+mpls+mpls+mpls+mpls} \
		ecn=ect1,encap=mpls,cut=500{,",v6"} ecn=ect1,encap=mpls,bad-checksum,cut=40 \
		ecn=ect1,cut=33 ecn=ect1,v6,cut=53 ecn=ect1,encap=pppoe,cut=21
	stats '."pkts-in-l" == 0 and ."pkts-in-c" == 9'
	release
	received 'length == 5 and marked == 0'
}

test_a_header_in_paged_data_is_marked() {
	ip link set d0 mtu 9000
	hold "$MARK_ALL"
	send ecn=ect1,size=8000,paged{,",v6",",encap=pppoe"}
	release
	received 'marked == 3'
}

test_a_clone_keeps_its_own_header() {
	ip link add side type veth peer side-out
	ip link set side up
	ip link set side-out up
	# On older kernels, adding clsact empties the device's queues, and so would open the gate.
	batch "qdisc add dev side root handle 1: plug limit 100000" "qdisc add dev d0 clsact" \
		"filter add dev d0 egress matchall action mirred egress mirror dev side"
	hold "$MARK_ALL"
	send ecn=ect1{,",v6"}
	release
	received 'marked == 2'
	dualpi2-testtool capture side-out tc qdisc change dev side root plug release_indefinite >"$work/received"
	ip link del side
	received 'length == 2 and marked == 0'
}

# ping's own header goes through a device that adds none. The shaper makes a queue.
headerless() {
	ip address add 192.0.2.1/24 dev "$1"
	ip link set "$1" up
	tc qdisc replace dev "$1" root handle 10: dualpi2 bandwidth 80kbit step_thresh 1ms no_step_floor
	ping -q -l 3 -c 3 -W 0.5 -Q 1 -s 400 192.0.2.2 || true
	dev=$1 stats '."pkts-in-l" == 3 and ."step-mark" >= 2'
	ip link del "$1" 2>/dev/null || true
}

# Holds a character device open, after an ioctl that makes it a network device.
attach() {
	exec {fd}<>"$1"
	python3 -c "import fcntl, struct; fcntl.ioctl($fd, $2, bytearray($3))"
}

test_tun() {
	modprobe -q tun || true
	local set_interface=0x400454ca
	[[ $(uname -m) != mips* ]] || set_interface=0x800454ca
	attach /dev/net/tun $set_interface "struct.pack('16sH22x', b'tun9', 0x1001)"
	headerless tun9
}

test_ppp() {
	modprobe -q ppp_generic || true
	attach /dev/ppp 0xc004743e "struct.pack('i', 9)"
	headerless ppp9
}

test_wireguard() {
	ip link add wg9 type wireguard
	wg set wg9 private-key <(wg genkey) peer "$(wg genkey | wg pubkey)" allowed-ips 192.0.2.0/24 endpoint 127.0.0.1:9
	headerless wg9
}

# A call and a flood share one tunnel, whose packets all have the same addresses and ports.
test_queue_protection_parts_the_flows_in_a_local_tunnel() {
	trap 'tc qdisc del dev lo root; batch_ip "link del wg9" "link del far9"' EXIT
	batch_ip "link add wg9 type wireguard" "link add far9 type wireguard"
	umask 077
	wg genkey >"$work/near"
	wg genkey >"$work/far"
	wg set wg9 listen-port 1 private-key "$work/near" peer "$(wg pubkey <"$work/far")" allowed-ips 192.0.2.0/24 endpoint 127.0.0.1:2
	wg set far9 listen-port 2 private-key "$work/far" peer "$(wg pubkey <"$work/near")" allowed-ips 0.0.0.0/0
	batch_ip "link set lo up" "link set far9 up" "link set wg9 up" "address add 192.0.2.1/24 dev wg9"
	ping -q -c 1 -W 1 192.0.2.2 || true

	tc qdisc add dev lo root handle 10: dualpi2 bandwidth 100kbit qprot qprot_score 5s step_thresh 10ms target 1000s beta 0.004
	python3 - <<-END
		import socket, time
		flood, call = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
		for sender, size, count in (flood, 1000, 10), (call, 20, 1), (flood, 1000, 20), (call, 20, 1):
		    sender.setsockopt(0, socket.IP_TOS, 1)
		    for _ in range(count):
		        sender.sendto(bytes(size), ("192.0.2.2", 9))
		time.sleep(0.2)
	END
	dev=lo stats '.qprot.redirected == 20'
}

require ping python3 wg
run_tests "$@"
