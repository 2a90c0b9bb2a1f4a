#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A BNG whose uploads are shaped as they leave by the other port, wan. d0 faces the subscribers.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=selftests/bng.sh
. "$(dirname "$0")/../bng.sh"

UPLINK='uplink = "wan"'
state() { ip -br link | cut -d' ' -f1 && tc qdisc show && tc filter show dev d0 ingress; }
has_ifb() { ip link show ifb-d0 >/dev/null 2>&1; }

# bridge [KIND]...: joins d0 and wan, which is a dummy by default. Without multicast snooping, the bridge sends nothing of its own.
bridge() {
	printf 'link del %s\n' br0 wan wan2 | ip -force -batch - 2>/dev/null || true
	batch_ip "link add wan numtxqueues 4 up type ${*:-dummy}" "link add name br0 up type bridge mcast_snooping 0" \
		"link set d0 master br0" "link set wan master br0"
	configure "$UPLINK" "$LOSSLESS"
}

# falls_back CAUSE: uploads go through the IFB.
falls_back() {
	says "$1" dualpi2-apply check "$work/d0.toml"
	ends_with 3 "the uplink cannot shape uploads, as $1" start
	refuses "$1" status
	upload host=1,count=2
	sent ifb-d0 "ann 2"
	dualpi2-apply stop d0
}

test_uploads_are_shaped_and_counted_with_no_ifb_and_stop_leaves_nothing() {
	bridge
	state >"$work/bare"
	serve "$ANN" "$BOB" two,9,9,,,5,5 ppp,9,9,,,,,1
	has_ifb && fail "there is an IFB"
	upload host=1,size=986 host=17,count=2 encap=qinq+vlan,count=3 encap=pppoe,count=4 host=99
	sent wan "- 1 ann 1 bob 2 ppp 4 two 3"
	(($(metric subscriber_bytes_total 'subscriber="ann".*"up"') == 1000))
	says "bandwidth 20Mbit" tc class show dev wan
	says "upload: on wan, 4 subscribers" status
	says 'direction="up"' dualpi2-top -p wan
	subscriber set guest --down 5 --up 1 --address 192.0.2.99
	upload host=99
	sent wan "- 1 ann 1 bob 2 guest 1 ppp 4 two 3"
	dualpi2-apply stop d0
	state | diff "$work/bare" -
	has ann '.bytes_up == 1000'
}

test_a_reload_moves_uploads_between_ports_with_their_usage() {
	bridge
	batch_ip "link add wan2 up type dummy" "link set wan2 master br0"
	state >"$work/bare"
	local port
	list "$ANN"
	for port in ifb-d0 wan wan2 ifb-d0 wan ifb-d0; do
		configure "$([[ $port == ifb-d0 ]] || echo "uplink = '$port'")"
		start
		says "upload: on $port, 1 subscribers" status
		[[ $(tc qdisc show | awk '$2 == "dualpi2_tree" { print $5 }' | sort -u | xargs) == "d0 $port" ]]
		upload size=986
		sent $port "ann 1"
	done
	dualpi2-apply stop d0
	state | diff "$work/bare" -
	has ann '.bytes_up == 6000'
}

test_an_uplink_that_comes_late_or_is_made_anew_is_taken_by_the_next_round() {
	bridge
	ip link del wan
	list "$ANN"
	ends_with 3 'there is no interface "wan"' start
	for _ in 1 2; do
		bridge
		dualpi2-apply account --once d0
		has_ifb && fail "there is an IFB"
		upload count=2
		sent wan "ann 2"
	done
}

test_an_uplink_that_is_someone_elses_is_left_alone() {
	bridge
	list "$ANN"
	tc qdisc add dev wan root handle 7: pfifo
	falls_back "wan has a root qdisc already"
	batch "qdisc del dev wan root handle 7:" "qdisc add dev wan ingress"
	falls_back "wan has an ingress qdisc"
	batch "qdisc del dev wan ingress" "qdisc add dev wan clsact"
	start
	printf 'version = 1\nupload = "bandwidth 1mbit"' >"$work/line.toml"
	refuses "wan shapes the uploads of another interface's subscribers" dualpi2-apply start wan "$work/line.toml"
	says "name d0 instead" dualpi2-apply stop wan
	refuses "name d0 instead" dualpi2-apply status wan
	ip link add other up type dummy
	ends_with 3 "wan is the uplink of d0 already" dualpi2-apply start other "$work/d0.toml" --dry-run
	ip link del other
	says "This matches" status
	dualpi2-apply stop d0
	says clsact tc qdisc show dev wan
	configure 'uplink = "br0"' "$LOSSLESS"
	falls_back "br0 carries the downloads of d0 too"
}

test_nobody_escapes_through_a_router_that_hides_them() {
	require nft
	bridge
	ip link del br0
	serve "$ANN"
	says "upload: on wan" status
	ends_with 3 '"guest" is matched by a VLAN or a PPPoE session' subscriber set guest --down 5 --up 1 --vlan 5
	upload encap=vlan
	sent ifb-d0 "guest 1"
	subscriber remove guest
	says "upload: on wan" status
	dualpi2-apply stop d0
	nft 'add table ip t; add chain ip t out { type nat hook postrouting priority srcnat; }; add rule ip t out masquerade'
	falls_back "this machine has source NAT"
	nft delete table ip t
}

# A subscriber behind two tags uploads for 3 s at 2 Mb/s, in single frames that d0 joins.
upload_behind_two_tags() {
	local far=() captures=() port
	for port in d1 wan1; do
		unshare --net sleep 1000 &
		await_namespace $!
		far+=($!)
		ip link set $port netns $!
		printf '%s\n' "link set $port mtu 1600 gso_max_segs 1 up" "link add link $port name outer up type vlan proto 802.1ad id 200" \
			"link add link outer name inner mtu 1500 up type vlan id 7" "address add 192.0.2.${#far[@]}/24 dev inner" | nsenter -t $! -n ip -batch -
	done
	batch_ip "link set d0 mtu 1600" "link set wan mtu 1600"
	nsenter -t "${far[0]}" -n ethtool -K d1 tso off gso off >/dev/null
	ethtool -K d0 gro on
	serve two,20,2,,,200,7
	nsenter -t "${far[1]}" -n dualpi2-testtool tcp sink 9 &
	rm -f "$work"/{joined,left}.log
	tcpdump --immediate-mode -Z root -Q in -i d0 -s 80 -w "$work/joined" greater 2000 2>"$work/joined.log" &
	captures+=($!)
	nsenter -t "${far[1]}" -n tcpdump --immediate-mode -Z root -Q in -i wan1 -s 80 -w "$work/left" 2>"$work/left.log" &
	captures+=($!)
	until grep -qs listening "$work/joined.log" && grep -qs listening "$work/left.log"; do sleep 0.1; done
	nsenter -t "${far[0]}" -n dualpi2-testtool tcp source 192.0.2.2:9 connect send=3
	sleep 0.5
	kill "${captures[@]}"
	wait "${captures[@]}"
	[[ $(tcpdump -Z root -nr "$work/joined") ]] || fail "GRO has joined nothing"
	tcpdump -Z root -enr "$work/left" | grep Flags >"$work/frames"
	! grep -v 'vlan 200.*vlan 7' "$work/frames" || fail "those were damaged"
	(($(wc -l <"$work/frames") > 450)) || fail "only $(wc -l <"$work/frames") frames have passed"
}

test_qinq_aggregates_leave_the_uplink_whole() {
	require ethtool tcpdump nsenter
	bridge veth peer wan1
	upload_behind_two_tags
	says "upload: on wan" status
}

test_qinq_aggregates_leave_the_ifb_whole() {
	require ethtool tcpdump nsenter
	bridge veth peer wan1
	configure 'options = "no_split_gso"'
	upload_behind_two_tags
	says "upload: on ifb-d0" status
}

require dualpi2-apply dualpi2-top
run_tests "$@"
