#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A file's devices and rules, in a house with NAT and IPv6. The script's namespace is the router:
#
#   laptop, nas ── br-lan  router  d0 ── far

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/path.sh
. "$(dirname "$0")/../path.sh"

PATH=$PATH:${DUALPI2_PPP-}/usr/sbin
require dualpi2-apply dualpi2-top nft python3 ping
load_ours
LAPTOP=02:00:5e:10:00:01 CALL=3478 TORRENT=6881 WEB=443

inside() { printf '%s\n' "${@:2}" | at "$1" ip -batch -; }
# address HOST N
address() {
	inside "$1" "address flush dev in scope global" "address add 192.168.1.$2/24 dev in" "address add 2001:db8:1::$2/64 dev in" \
		"route replace default via 192.168.1.1" "route replace default via 2001:db8:1::1"
	ip neighbour flush dev br-lan
}

before_each() {
	local name
	# Each test has ports of its own, as conntrack remembers the last one's.
	((++tests))
	for name in d0 br-lan wan; do dualpi2-apply stop $name; done
	kill "${namespaces[@]}" 2>/dev/null
	printf 'link del %s\n' d0 br-lan to-laptop to-nas | ip -force -batch - 2>/dev/null
	sysctl -qw net.ipv6.conf.default.{disable_ipv6,accept_dad}=0 net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
	for name in laptop nas far; do
		unshare --net sleep 100000 >/dev/null 2>&1 &
		namespaces[$name]=$!
		disown
		await_namespace "$!"
		at $name sysctl -qw net.ipv6.conf.default.accept_dad=0 net.ipv4.tcp_ecn=3
	done
	batch_ip "link add br-lan up type bridge" "address add 192.168.1.1/24 dev br-lan" "address add 2001:db8:1::1/64 dev br-lan" \
		"link add to-laptop up master br-lan type veth peer in address $LAPTOP netns ${namespaces[laptop]}" \
		"link add to-nas up master br-lan type veth peer in netns ${namespaces[nas]}" \
		"link add d0 up type veth peer in netns ${namespaces[far]}" "address add 203.0.113.1/24 dev d0" "address add 2001:db8:3::1/64 dev d0"
	for name in laptop nas far; do inside $name "link set in up"; done
	inside far "address add $FAR4/24 dev in" "address add $FAR6/64 dev in" "route add 2001:db8:1::/64 via 2001:db8:3::1"
	address laptop 10
	address nas 20
	nft 'flush ruleset; table ip nat { chain out { type nat hook postrouting priority 100; oifname { d0, wan } masquerade; }; }'
	sleep 2
	write_file
}

# write_file [UPLOAD] [DOWNLOAD]
write_file() {
	cat >"$work/house.toml" <<-END
		version = 1
		upload = "bandwidth 16mbit ${1-gateway}"
		download = "bandwidth 32mbit ${2-ingress gateway}"
		[[device]]
		name = "laptop"
		mac = "$LAPTOP"
		tier = "video"
		[[rule]]
		device = "laptop"
		protocol = "udp"
		port = "$CALL-3481"
		tier = "voice"
		[[rule]]
		port = $TORRENT
		tier = "bulk"
	END
}
apply() { dualpi2-apply start "${1-d0}" "$work/house.toml"; }
status() { dualpi2-apply status d0 "$work/house.toml"; }
in_background() { nsenter -t "${namespaces[$1]}" -n "${@:2}" & }

# The answers say CS1, as some providers make them.
serve_echoes() {
	in_background far python3 -S -c 'import select, socket, sys
sockets = []
for port in sys.argv[3:]:
    for far in "::ffff:" + sys.argv[1], sys.argv[2]:
        sockets.append(it := socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
        it.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 32)
        it.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 32)
        it.bind((far, int(port)))
while True:
    for it in select.select(sockets, [], [])[0]:
        it.sendto(*it.recvfrom(2000))' $FAR4 $FAR6 $CALL $TORRENT $WEB
	sleep 1
}

# echoes HOST PORT=COUNT...: so many of 1000 bytes in each IP version, from ports that stay the same. Prints the longest round trip in ms.
echoes() {
	at "$1" python3 -S -c 'import socket, sys, time
longest = 0
for port, count in (map(int, word.split("=")) for word in sys.argv[4:]):
    for family, far in zip((socket.AF_INET, socket.AF_INET6), sys.argv[1:3]):
        with socket.socket(family, socket.SOCK_DGRAM) as it:
            it.settimeout(3)
            it.bind(("", int(sys.argv[3]) + port))
            for _ in range(count):
                began = time.monotonic()
                it.sendto(bytes(1000), (far, port))
                it.recv(2000)
                longest = max(longest, time.monotonic() - began)
                time.sleep(0.02)
print(longest * 1000)' $FAR4 $FAR6 $((20000 + tests)) "${@:2}"
}

# The bytes that each tier has sent, from bulk to voice.
tier_bytes() { tc -s class show dev "$1" | awk '/^class/ { getline; bytes = $2 } /^tier:/ { print bytes }' | jq -sc .; }
# during DEVICES COMMAND...: prints how many bytes each tier of each device sends meanwhile.
during() {
	local device before
	before=$(for device in $1; do tier_bytes "$device"; done | jq -sc .)
	"${@:2}" >"$work/said"
	for device in $1; do tier_bytes "$device"; done | jq -sc "[., $before] | transpose | map(transpose | map(.[0] - .[1]))"
}
# sorts DEVICES COUNTS COMMAND...: each device's tiers send so many echoes. Neighbour discovery is too small to count.
sorts() { during "$1" "${@:3}" | check "all(map(. / 1050 | round) == $2)"; }
everyone() { echoes laptop $CALL=4 $WEB=3 $TORRENT=1 && echoes nas $CALL=1 $WEB=1 $TORRENT=2; }
sorts_everyone() { sorts "$1" "[6, 4, 6, 8]" everyone; }

# dial N: the house gets the address 198.51.100.N.
dial() {
	local plugin
	plugin=$(echo "${DUALPI2_PPP-}"/usr/lib/pppd/*/pppoe.so)
	printf '%s\n' noauth +ipv6 {ip,ipv6}-{up,down}-script\ /bin/true >"$work/options"
	in_background far pppoe-server -F -k -g "$plugin" -q "$(command -v pppd)" -I in -L 198.51.100.1 -R "198.51.100.$1" -O "$work/options"
	server=$!
	pppd plugin "$plugin" nic-d0 nodetach noipdefault ifname wan file "$work/options" &
	client=$!
	until ip route replace $FAR4 dev wan src "198.51.100.$1" 2>/dev/null; do sleep 0.2; done
	sleep 2
	ip route replace $FAR6 dev wan
	inside far "route replace 2001:db8:1::/64 dev ppp0"
}
hang_up() {
	kill "$client" "$server"
	while ip link show wan || at far ip link show ppp0; do sleep 0.2; done >/dev/null 2>&1
}

test_a_call_and_a_torrent_keep_their_tiers_through_a_new_address_and_a_redial() {
	require pppoe-server
	modprobe -q pppoe || true
	serve_echoes
	dial 50
	apply wan
	sorts_everyone "wan ifb-wan"
	address laptop 11
	address nas 10
	everyone
	sorts_everyone "wan ifb-wan"

	# As the unit and OpenWrt's hotplug script do.
	hang_up
	dualpi2-apply stop wan
	dial 51
	apply wan
	sorts_everyone "wan ifb-wan"
	dualpi2-apply stop wan

	# On the port, the packets are inside PPPoE and carry no connection.
	apply d0
	sorts_everyone "d0 ifb-d0"
	sorts "d0 ifb-d0" "[0, 0, 4, 0]" at laptop sh -c "ping -qc2 -i0.1 -s1000 $FAR4 && ping -qc2 -i0.1 -s1000 $FAR6"
	hang_up
}

# upload HOST ADDRESS:PORT [CONGESTION]
upload() { in_background "$1" dualpi2-testtool tcp source "$2" "choose=${3-cubic}" connect send=1000; }
sinks() { for port in "${@:2}"; do in_background "$1" dualpi2-testtool tcp sink "$port"; done; }
add_delay() { at far tc qdisc add dev in root netem delay 20ms limit 100000; }

# The downloads are connections from outside, to forwarded ports and to IPv6 addresses.
test_under_load_each_tier_has_its_part_and_a_call_and_l4s_their_delay() {
	modprobe tcp_prague
	add_delay
	nft "table ip nat { chain in { type nat hook prerouting priority -100; iifname d0 tcp dport { $TORRENT, $WEB } dnat to 192.168.1.20; }; }"
	apply
	serve_echoes
	for host in far laptop nas; do sinks $host $TORRENT $WEB; done
	sleep 1
	for _ in 1 2 3; do
		upload nas $FAR4:$TORRENT
		upload far 203.0.113.1:$TORRENT
	done
	upload nas "[$FAR6]:$WEB"
	upload far 203.0.113.1:$WEB
	upload laptop $FAR4:$WEB prague
	upload far "[2001:db8:1::10]:$WEB" prague
	sleep 6
	tc -s -j qdisc show >"$work/before"
	# shellcheck disable=SC2016
	during "d0 ifb-d0" echoes laptop $CALL=60 | check 'all(add as $all | map(. / $all) | .[0] < 0.04 and .[0] > 0.005 and .[1] > 0.15 and .[2] > 0.7 and .[2] < 0.82)'
	check '. < 24' <"$work/said"
	tc -s -j qdisc show | cat "$work/before" - | jq -sc 'map(map(select(.kind == "dualpi2")."l-queue" | [."delay-sum-ns" / 1e6, ."forwarded-packets"]))
		| transpose | map(transpose | map(.[1] - .[0]))' | check 'all(.[1] > 1000 and .[0] / .[1] < 1)'
}

# Five hosts download. The NAS's addresses stand for four of them.
test_devices_that_are_put_first_get_more_than_the_rest_however_many_they_are() {
	local host
	add_delay
	printf '%s\n' '[[device]]' 'name = "tv"' 'address = "2001:db8:1::21"' 'tier = "video"' \
		'[[device]]' 'name = "console"' 'address = "2001:db8:1::22"' 'tier = "voice"' >>"$work/house.toml"
	for host in 21 22 23; do inside nas "address add 2001:db8:1::$host/64 dev in"; done
	apply
	for host in laptop nas; do sinks $host $WEB; done
	sleep 1
	for host in 10 20 21 22 23; do upload far "[2001:db8:1::$host]:$WEB"; done
	sleep 8
	dualpi2-top -n 1 -i 5 ifb-d0 >"$work/top"
	rate() { awk -v host="$1" '/ H / && $0 ~ host "$" { print $(NF - 8) }' "$work/top" | sort -n | tail -n 1; }
	# The weights are 8, 4, 4, 1 and 1.
	for host in "console, voice" "laptop, video" "tv, video" "::20, best-effort" "::23, best-effort"; do rate "$host"; done |
		jq -sc 'add as $all | map(. / $all * 18)' | check '[., [8, 4, 4, 1, 1]] | transpose | all(.[0] / .[1] | . > 0.85 and . < 1.15)' || fail "$(<"$work/top")"
}

test_status_says_what_each_device_and_rule_has_matched() {
	serve_echoes
	sed -i "s/^mac = .*/mac = ['02:00:5e:10:00:0f', '$LAPTOP']/" "$work/house.toml"
	apply
	echoes laptop $CALL=3
	status | sed '1,2d; $d' | diff - <(printf '%s\n' "device laptop, mac 02:00:5e:10:00:0f: never seen" "device laptop, mac $LAPTOP: 6 packets" \
		"device laptop, downloads: 6 packets" "rule on line 8, voice for device laptop protocol udp port $CALL-3481: 12 packets" \
		"rule on line 13, bulk for protocol tcp, udp port $TORRENT: never seen" 'rule "laptop", video for device laptop: never seen')
}

test_a_named_device_is_one_host_in_both_versions_and_top_shows_its_name() {
	add_delay
	sed -i '/^tier = "video"/,$d' "$work/house.toml"
	apply
	for host in far laptop nas; do sinks $host $WEB; done
	sleep 1
	address laptop 11
	inside laptop "address add 2001:db8:1::12/64 dev in"
	upload laptop $FAR4:$WEB
	upload laptop "[$FAR6]:$WEB"
	upload nas $FAR4:$WEB
	for host in 11 12 20; do upload far "[2001:db8:1::$host]:$WEB"; done
	sleep 5
	dualpi2-top -n 1 -i 4 >"$work/top"
	awk '/ H / && $NF == "laptop" { print $(NF - 7) }' "$work/top" | jq -s sort | check '(.[0] - 8 | fabs) < 0.6 and (.[1] - 16 | fabs) < 1.5' || fail "$(<"$work/top")"
}

test_a_named_device_is_reported_by_its_name_and_by_each_address() {
	local id
	add_delay
	printf '%s\n' '[[device]]' 'name = "nas"' 'address = ["192.168.1.20", "2001:db8:1::20/126"]' >>"$work/house.toml"
	apply
	refuses "has not used the line lately" dualpi2-top --subscriber laptop
	sinks far $WEB
	sleep 1
	upload laptop $FAR4:$WEB
	upload nas "[$FAR6]:$WEB"
	at laptop ping -qc1 $FAR6
	sleep 3
	for id in laptop:{laptop,192.168.1.10,2001:db8:1::10} nas:{nas,192.168.1.20,2001:db8:1::21}; do
		dualpi2-top --json -i 2 --subscriber "${id#*:}" | check ".id == \"${id%%:*}\" and .up.mbps > 1
			and (.internet_rtt_ms - 20 | fabs) < 2 and .subscriber_rtt_ms < 2"
	done
}

test_an_edit_takes_hold_of_running_connections_and_stop_leaves_nothing() {
	serve_echoes
	nft list ruleset >"$work/before"
	apply
	everyone
	# The laptop's number goes to another device.
	sed -i 's|^mac = .*|address = ["192.168.1.20", "2001:db8:1::20/127"]|' "$work/house.toml"
	refuses "those in force are not the file's" status
	apply
	sorts "d0 ifb-d0" "[6, 14, 2, 2]" everyone
	printf '%s\n' '[[rule]]' "prefix = ['203.0.113.0/24', '$FAR6']" 'tier = "bulk"' >>"$work/house.toml"
	apply
	sorts "d0 ifb-d0" "[22, 0, 0, 2]" everyone
	nft delete table inet dualpi2-d0
	refuses "they are off now" status
	apply
	status
	dualpi2-apply stop d0
	nft list ruleset | diff - "$work/before"
}

firewall() { nft "table inet own; flush table inet own; table inet own { chain marks { type filter hook forward priority -150; $1; }; }"; }

test_fwmark_takes_a_downloads_tier_from_its_connection() {
	serve_echoes
	sed -i '/^\[\[device/,$d; s/gateway/& diffserv4 no_dscp fwmark 0xff/' "$work/house.toml"
	firewall "udp dport $CALL ct mark set 4; udp dport $TORRENT ct mark set 1"
	apply
	sorts "d0 ifb-d0" "[6, 8, 0, 10]" everyone
}

test_the_firewalls_marks_are_left_alone() {
	serve_echoes
	firewall "ct state new ct mark set 0x00abcdef; ct mark & 0x00ffffff != 0x00abcdef drop; meta mark != 0 drop"
	apply
	sorts_everyone "d0 ifb-d0"

	# Our bits would break this rule, so the line is shaped without them.
	firewall "udp dport $WEB ct mark set 7; udp sport $WEB ct mark != 7 drop"
	refuses "without its devices and rules: they need the bits 0xff000000" apply
	echoes laptop $WEB=2
	[[ $(tc qdisc show dev ifb-d0) == *"per dst"* && $(tc qdisc show) != *ctmark* ]]

	firewall "ct mark set ct mark | 0x01000000"
	sed -i '1a ctmark = 0x00ff0000' "$work/house.toml"
	apply
	sorts_everyone "d0 ifb-d0"
}

test_the_rules_come_back_after_a_flush_and_give_way_to_a_clashing_firewall() {
	local watcher qosmate="ct mark set ip dscp or 128"
	serve_echoes
	nft list ruleset >"$work/own"
	apply
	dualpi2-apply watch d0 2>"$work/log" &
	watcher=$!
	sleep 1
	nft "flush ruleset; include \"$work/own\""
	sleep 2
	sorts_everyone "d0 ifb-d0"

	firewall "$qosmate"
	refuses "cannot work: they need the bits 0xff000000" status
	sleep 2
	says "are off: they need" cat "$work/log"
	[[ $(nft list tables) != *dualpi2* ]]
	# As the message advises.
	firewall "ct state new $qosmate"
	sleep 2
	status
	sorts_everyone "d0 ifb-d0"

	dualpi2-apply stop d0
	wait $watcher
	[[ $(nft list tables) != *dualpi2* ]]
}

test_the_lans_side_can_be_shaped_instead() {
	serve_echoes
	write_file "ingress gateway no_nat" "gateway no_nat"
	[[ ! $(apply br-lan 2>&1) ]]
	everyone
	sorts_everyone "br-lan ifb-br-lan"
}

test_the_guides_recipe_caps_one_device() {
	add_delay
	recipe() { sed -n "/^$1/,/^\`\`\`\$/ s/^sudo //p" "$(dirname "$0")/../../docs/gateway.md" | bash -e; }
	tc qdisc show dev br-lan >"$work/before"
	recipe "### Capping one device"
	apply
	for host in far laptop nas; do sinks $host $WEB; done
	sleep 1
	upload laptop $FAR4:$WEB
	for host in 10 20; do upload far "[2001:db8:1::$host]:$WEB"; done
	sleep 3
	# What the laptop and the NAS receive, and the far host in IPv4.
	bytes() { ip -s -j link show to-laptop && ip -s -j link show to-nas && at far nstat -asj IpExtInOctets; }
	{ bytes && sleep 5 && bytes; } | jq -sc 'map(if type == "array" then .[0].stats64.tx.bytes else .kernel[] end * 8e-6 / 5) | [range(3) as $n | .[$n + 3] - .[$n]]' |
		check '.[0] > 9 and .[0] < 10.1 and .[1] > 18 and .[2] > 1.2 and .[2] < 2.1'
	recipe ".* To lift the cap"
	tc qdisc show dev br-lan | diff - "$work/before"
}

run_tests "$@"
