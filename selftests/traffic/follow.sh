#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# `bandwidth auto`. The first router is a modem of 4 Mb/s up and 12 down, with FIFOs of a second.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/path.sh
. "$(dirname "$0")/../path.sh"

PATH=$PATH:${DUALPI2_PPP-}/usr/sbin
require dualpi2-apply dualpi2-top
export STATE_DIRECTORY=$work/state

load_ours
before_each() {
	dualpi2-apply stop d0
	rm -rf "$STATE_DIRECTORY"
	lay_path
	sysctl -qw net.ipv4.tcp_timestamps=1
	at one tc qdisc add dev out root tbf rate 4mbit burst 3000 latency 1s
	at one tc qdisc add dev in root tbf rate 12mbit burst 3000 latency 1s
	at far tc qdisc add dev in root netem delay 30ms limit 100000
}

# apply [UPLOAD_WORDS] [LINE]
apply() {
	printf '%s\n' 'version = 1' "upload = 'bandwidth auto gateway ${1-}'" "download = 'bandwidth auto ingress gateway'" "${2-}" >"$work/d0.toml"
	dualpi2-apply start d0 "$work/d0.toml"
}
follow() {
	dualpi2-apply follow d0 "$work/d0.toml" 2>"$work/said" &
	follower=$!
}
# load FAR NEAR SECONDS: an upload and a download, which go on in the background.
load() {
	nsenter -t "${namespaces[far]}" -n dualpi2-testtool tcp sink 5001 &
	dualpi2-testtool tcp sink 5002 &
	sleep 0.5
	dualpi2-testtool tcp source "$1:5001" connect send=1000 &
	nsenter -t "${namespaces[far]}" -n dualpi2-testtool tcp source "$2:5002" connect send=1000 &
	sleep "$3"
}
megabits() { tc -j qdisc show dev "$1" root | jq 'first.options.bandwidth * 8e-6'; }
# Holds that both directions carry most of the line's rate, with no long queue in the modem.
is_settled() {
	ping -c 50 -i 0.2 "$1" | grep -oP 'time=\K[0-9.]+' | jq -s | check 'length > 45 and add / length < 55'
	dualpi2-top -p | awk '/^dualpi2_auto_capacity/ { print $2 * 8e-6 }' | jq -s | check 'sort | first > 3.2 and first < 4.1 and last > 9.6 and last < 12.3'
}

test_it_finds_a_steady_line_and_starts_there_again() {
	apply
	follow
	load $FAR4 192.0.2.1 30
	is_settled $FAR4
	says "The line has lately carried" dualpi2-apply status d0 "$work/d0.toml"
	dualpi2-apply stop d0
	wait "$follower"
	apply
	megabits ifb-d0 | check '. > 9.6 and . < 12.3'
}

test_it_follows_a_fall_over_ipv6() {
	at one tc qdisc change dev in root tbf rate 40mbit burst 3000 latency 1s
	apply
	follow
	load "[$FAR6]" "[2001:db8:1::1]" 15
	megabits ifb-d0 | check '. > 25'
	at one tc qdisc change dev in root tbf rate 12mbit burst 3000 latency 1s
	sleep 45
	is_settled $FAR6
}

test_it_sees_into_pppoe() {
	local plugin
	plugin=$(echo "${DUALPI2_PPP-}"/usr/lib/pppd/*/pppoe.so)
	command -v pppoe-server || skip "there is no pppoe-server"
	modprobe -q pppoe || true
	apply
	follow
	printf '%s\n' noauth noipv6 "ip-up-script /bin/true" "ip-down-script /bin/true" >"$work/options"
	nsenter -t "${namespaces[one]}" -n pppoe-server -F -k -g "$plugin" -q "$(command -v pppd)" -I in -L 192.0.2.200 -R 192.0.2.201 -O "$work/options" &
	pppd plugin "$plugin" nic-d0 nodetach noipdefault ifname wan file "$work/options" &
	until ip route replace $FAR4 dev wan src 192.0.2.201 2>/dev/null; do sleep 0.2; done
	load $FAR4 192.0.2.201 30
	is_settled $FAR4
}

test_with_nothing_to_watch_it_holds_the_rates_and_sends_nothing() {
	sysctl -qw net.ipv4.tcp_timestamps=0
	local sent
	sent=$(grep ^Icmp: /proc/net/snmp)
	apply
	follow
	load $FAR4 192.0.2.1 10
	{ megabits d0 && megabits ifb-d0; } | jq -s | check '. == [5, 5]'
	says "holding the rate" cat "$work/said"
	says "the rate is held" dualpi2-apply status d0 "$work/d0.toml"
	[[ $(grep ^Icmp: /proc/net/snmp) == "$sent" ]]
}

test_reflectors_serve_then_and_a_dead_one_is_passed_over() {
	sysctl -qw net.ipv4.tcp_timestamps=0
	apply "" "reflectors = ['192.0.2.77', '$FAR4']"
	follow
	load $FAR4 192.0.2.1 40
	is_settled $FAR4
}

test_a_reload_does_not_fight_it_and_its_death_leaves_the_rates() {
	apply
	follow
	load $FAR4 192.0.2.1 15
	refuses "being followed already" dualpi2-apply follow d0 "$work/d0.toml"
	dualpi2-apply follow --if-asked d0 "$work/d0.toml"
	apply "max_bandwidth 2mbit"
	megabits ifb-d0 | check '. > 7'
	sleep 3
	megabits d0 | check '. == 2'
	kill -KILL "$follower"
	wait "$follower" 2>/dev/null || true
	sleep 10
	megabits ifb-d0 | check '. > 7'
	says "is not running" dualpi2-apply status d0 "$work/d0.toml"
}

test_tc_says_where_it_belongs() { refuses "dualpi2-apply" tc qdisc add dev d0 root dualpi2 bandwidth auto; }

run_tests "$@"
