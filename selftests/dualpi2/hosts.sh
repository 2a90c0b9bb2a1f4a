#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The tree: sparse, per, hosts, max_flows, nat and gateway.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

CALM="target 1000s beta 0.004 step_thresh 1000s"

# hosts DEVICE PATTERN: matches the addresses of its hosts' classes, each with the packets that it has sent.
hosts() {
	local shown
	shown=$(tc -s class show dev "$1" | awk '/^class/ { getline; packets = $4 } /^host:/ { print ($2 ~ /_/ ? "pool" : $2), packets }' | xargs)
	[[ $shown =~ ^$2$ ]] || fail "the hosts of $1 are not: $2" "but: $shown"
}

test_gateway_is_shown_as_what_it_stands_for() {
	tc qdisc add dev d0 root handle 10: dualpi2 bandwidth 19mbit bridged-ptm qprot
	change dualpi2 gateway
	says "ptm sparse per src hosts 64 nat auto_split_gso" tc qdisc show dev d0
	change dualpi2 ingress gateway hosts 9
	stats '.options | .sparse == "sparse" and .per == "dst" and .hosts == 9 and .nat == "nat" and .qprot == null'
	change dualpi2 per none no_sparse split_gso
	stats '.options | [.sparse, .per, .hosts, .nat, ."auto-split-gso"] | all(. == null)'
	refuses "nat has no meaning with per none" change dualpi2 per none nat
	change dualpi2 nat
	says "sparse per busier hosts 9 nat" tc qdisc show dev d0
}

# The bulk flow's first packet finds its leaf empty too.
test_new_flows_go_first_in_order_and_unmarked() {
	hold dualpi2 "target 1ms no_target_floor tupdate 1ms alpha 100000 overflow sparse"
	send tag=0,count=50,ecn=ect0,size=1500
	sleep 0.1
	send tag=1,count=5,size=100,port=7,ecn=ect1 tag=2,count=5,size=100,v6,ecn=ect0,encap=vlan+pppoe tag=3,size=100,encap=arp
	release
	received '(.[:12] | map(.tag) | sort == [0, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 3]) and (tag(0) | marked > 0 and map(.nth) == [range(50)])'
	stats '.sparse."forwarded-packets" >= 3 and .sparse."forwarded-packets" <= 7 and ."l-queue"."forwarded-packets" == 5'
	drained
}

test_each_flow_has_a_probability_of_its_own() {
	hold dualpi2 "$SATURATE sparse"
	send tag=0,count=200
	sleep 0.1
	send tag=1,count=2,port=7
	release
	received '(tag(0) | length) <= 3 and (tag(1) | length) == 2'
}

# The kernel's dissector looks inside batman-adv.
test_flows_in_a_protocol_that_only_the_kernel_parses_are_told_apart() {
	hold dualpi2 "$CALM sparse"
	send encap=batman,count=20,size=1400 encap=batman,tag=1,port=7
	release
	received 'length == 21 and (.[:4] | any(.tag == 1))'
}

test_flows_beyond_the_table_take_a_leaf_from_the_host_that_has_most() {
	hold dualpi2 "$CALM gateway max_flows 17"
	send tag=1,host=1,count=3,ports=3 tag=2,host=2,count=100,ports=100 tag=3,host=3,count=2
	stats '.qlen <= 17 and .sparse.pooled > 80 and .sparse."drops-pushout" == .drops'
	release
	received '(tag(1) | length) == 3 and (tag(3) | length) == 2'
	drained
}

test_a_packet_that_can_never_fit_pushes_nothing_out() {
	hold dualpi2 "$CALM sparse no_split_gso memlimit 30000"
	send count=3
	send port=7,gso=40 || true
	counted 3 3042
}

test_link_control_is_not_pushed_out() {
	hold dualpi2 "$CALM gateway limit 20"
	send tag=1,count=2,size=46,encap=pppoe-lcp tag=1,count=2,size=46,encap=arp count=200,ports=200,size=100
	release
	received '(tag(1) | length) == 4'
}

# The kernel cuts every fifth datagram into fragments, which a packet socket on the far end counts back together.
test_fragments_keep_their_place_in_their_flow() {
	batch_ip "address add 192.0.2.1/24 dev d0" "neighbour add 192.0.2.9 lladdr 02:00:00:00:00:09 dev d0"
	tc qdisc add dev d0 root handle 10: dualpi2 target 1000s bandwidth 2mbit gateway
	python3 -S - <<-'END' | check '. == [range(40)]'
		import socket
		tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
		tap.bind(("d1", 0x800))
		tap.settimeout(5)
		out = socket.socket(type=socket.SOCK_DGRAM)
		for n in range(40):
		    out.sendto(bytes([n]) * (100 if n % 5 else 3000), ("192.0.2.9", 4500))
		print([ip[-1] for ip in (tap.recv(2000) for _ in range(56)) if not ip[6] & 0x20])
	END
}

test_hosts_take_turns_in_either_family_and_inside_any_header() {
	local stream
	for stream in "" v6 encap=pppoe v6,encap=qinq+vlan+pppoe; do
		new_link
		hold dualpi2 "$CALM per src"
		send "tag=1,host=1,count=60,ports=60,$stream" "tag=2,host=2,count=20,$stream"
		release
		received '.[:30] | tag(2) | length >= 14 and length <= 16'
	done
	hosts d0 "2001:db8::1 60 2001:db8::2 20"
}

test_a_full_table_is_no_failure() {
	tc qdisc add dev d0 root handle 10: dualpi2 per dst hosts 2
	send to=1 to=2,count=2 to=3,count=3 to=4,count=4 encap=arp
	hosts d0 "pool 8 198.51.100.1 1 198.51.100.2 2"
	stats '.hosts.pooled == 7 and .drops == 0'
}

test_the_host_that_holds_most_pays_and_the_parents_are_told() {
	hold dualpi2 "$CALM per src limit 40"
	send tag=1,host=1,count=100 tag=2,host=2,count=10
	counted 40 40560
	stats '.hosts | .busy == 2 and ."drops-pushout" == 10'
	release
	received '(tag(1) | length) == 30 and (tag(2) | length) == 10'
	drained
}

test_changing_the_tables_loses_nothing() {
	hold dualpi2 "$CALM"
	local options
	for options in gateway "hosts 3" no_sparse "sparse per none" "per dst" "per none no_sparse"; do
		send host=1,count=2,size=100 host=2,to=2,count=4,ecn=ect1 host=3,to=3,count=4
		batch "qdisc change dev d0 handle 10: dualpi2 $options"
	done
	counted 60 50040
	release
	received 'length == 60'
	drained
}

test_top_shows_the_busiest_hosts() {
	tc qdisc add dev d0 root handle 10: dualpi2 gateway
	dualpi2-testtool send d0 --mix --gap 2000 host=7,count=1500 host=8,count=1500,size=100 &
	dualpi2-top -n 1 -i 0.5 d0 >"$work/top"
	kill $!
	[[ $(awk '$3 == "H" { print $NF }' "$work/top" | xargs) == "192.0.2.7 192.0.2.8" ]] || fail "$(<"$work/top")"
	says 'dualpi2_busy_hosts{device="d0",handle="10:",parent="root"} 0' dualpi2-top -p d0
}

# 192.0.2.7 and .8 reach the far end of d0 from this machine's own address there.
masquerade() {
	unshare --net sleep 1000 &
	far=$!
	trap 'end_jobs; nft flush ruleset; ip link del ifb0 2>/dev/null || true' EXIT
	await_namespace "$far"
	batch_ip "link set d1 netns $far" "address add 203.0.113.1/24 dev d0" "link set lo up" "address replace 192.0.2.7 dev lo" "address replace 192.0.2.8 dev lo"
	nsenter -t "$far" -n sh -c 'echo 1 >/proc/sys/net/ipv6/conf/d1/disable_ipv6 && ip address add 203.0.113.2/24 dev d1 && ip link set d1 up'
	nft 'table ip nat { chain out { type nat hook postrouting priority 100; oifname d0 masquerade; }; }'
	ping -qc1 203.0.113.2
}

ping_from_both() { ping -qc2 -i 0.05 -I 192.0.2.7 203.0.113.2 && ping -qc3 -i 0.05 -I 192.0.2.8 203.0.113.2; }

test_nat_finds_the_inside_host_both_ways() {
	masquerade
	ip link add ifb0 up type ifb
	batch "qdisc add dev d0 root dualpi2 gateway" "qdisc add dev ifb0 root dualpi2 bandwidth 1gbit ingress gateway" \
		"qdisc add dev d0 ingress" "filter add dev d0 ingress matchall action mirred egress redirect dev ifb0"
	ping_from_both
	hosts d0 "(pool [0-9]+ )?192.0.2.7 2 192.0.2.8 3"
	hosts ifb0 "(pool [0-9]+ )?192.0.2.7 2 192.0.2.8 3"
	batch "qdisc replace dev d0 root handle 10: dualpi2 gateway no_nat"
	ping_from_both
	hosts d0 "(pool [0-9]+ )?203.0.113.1 5"
}

# Crafted frames carry no connection, as an upload's do not once they are in PPPoE.
test_nat_sees_through_pppoe() {
	masquerade
	batch_ip "address add 192.0.2.1 dev d0" "route add 198.51.100.1 via 203.0.113.2"
	nft 'insert rule ip nat out udp dport 9 snat to 192.0.2.1:1000'
	python3 -c 'import socket; s = socket.socket(type=socket.SOCK_DGRAM); s.bind(("192.0.2.7", 0)); s.sendto(b"", ("198.51.100.1", 9))'
	tc qdisc add dev d0 root dualpi2 gateway
	send count=3,encap=vlan+pppoe count=2,encap=pppoe,port=1001
	hosts d0 "(pool [0-9]+ )?192.0.2.7 3 192.0.2.1 2"
}

test_nat_needs_no_conntrack() {
	[[ $(modinfo -F depends sch_dualpi2) != *conntrack* ]] || fail "the module depends on conntrack"
	tc qdisc add dev d0 root dualpi2 gateway
	send host=5,count=2
	hosts d0 "192.0.2.5 2"
	# Where conntrack is a module, an instance that has asked it holds one reference.
	local users=/sys/module/nf_conntrack/refcnt held
	[[ -e $users ]] || return 0
	held=$(<$users)
	tc qdisc del dev d0 root
	(($(<$users) == held - 1)) || fail "the references went from $held to $(<$users)"
}

# The house is 192.0.2.0/24 or 2001:db8::/64, and the tunnel ends on this machine.
test_hosts_are_found_inside_tunnels() {
	local tunnel
	echo 0 >/proc/sys/net/ipv6/conf/d0/disable_ipv6
	batch_ip "address add 203.0.113.1/24 dev d0" "address add 2001:db8:b::1/64 dev d0 nodad" \
		"neighbour add 203.0.113.2 lladdr 02:00:00:00:00:09 dev d0" "neighbour add 2001:db8:b::2 lladdr 02:00:00:00:00:09 dev d0"
	for tunnel in "ip6tnl mode ipip6 local 2001:db8:b::1 remote 2001:db8:b::2" "sit local 203.0.113.1 remote 203.0.113.2" \
		"gre key 7 csum local 203.0.113.1 remote 203.0.113.2" "gretap local 203.0.113.1 remote 203.0.113.2"; do
		batch_ip "link add t0 up type $tunnel"
		tc qdisc replace dev d0 root pfifo
		tc qdisc replace dev d0 root dualpi2 gateway
		case $tunnel in
		sit*) dualpi2-testtool send t0 v6,host=7,count=2,encap=bare v6,host=8,count=3,encap=bare ;;
		gretap*) dualpi2-testtool send t0 host=7,count=2 host=8,count=3 ;;
		*) dualpi2-testtool send t0 host=7,count=2,encap=bare host=8,count=3,encap=bare ;;
		esac
		ip link del t0
		hosts d0 ".*(192.0.2.|2001:db8::)7 2 .*(192.0.2.|2001:db8::)8 3.*"
	done
}

# The first flows of a host find both ends equally busy, and move at the next update, hence the gap.
# An address that shares a busy one's hash bucket seems as busy. That befalls one flow in 128, so two of six may stray.
test_triple_isolate_finds_the_host_at_either_end() {
	hold dualpi2 "$CALM triple-isolate"
	send --mix --gap 2000 host={1..6},to=7,count=10 host=9,to={11..16},count=10
	release
	received 'length == 120'
	hosts d0 ".*198.51.100.7 [456]0( .*)?"
	hosts d0 ".*192.0.2.9 [456]0( .*)?"
}

require nft nsenter ping python3
run_tests "$@"
