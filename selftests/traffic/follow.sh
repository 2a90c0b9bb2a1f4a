#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# `bandwidth auto`. The first router is a modem of 4 Mb/s up and 12 down, with FIFOs of a second.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/path.sh
. "$(dirname "$0")/../path.sh"

PATH=$PATH:${DUALPI2_PPP-}/usr/sbin
require dualpi2-apply dualpi2-top python3
export STATE_DIRECTORY=$work/state

load_ours
before_each() {
	dualpi2-apply stop d0
	rm -rf "$STATE_DIRECTORY" /run/dualpi2/d0/estimates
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
# learnt UP DOWN: as a follower would have left them.
learnt() { mkdir -p "$STATE_DIRECTORY/d0" && echo "{\"version\":1,\"capacities\":[$1,$2]}" >"$STATE_DIRECTORY/d0/rates"; }
# download NEAR
download() {
	dualpi2-testtool tcp sink 5002 &
	sleep 0.5
	nsenter -t "${namespaces[far]}" -n dualpi2-testtool tcp source "$1:5002" connect send=1000 &
}
# load FAR NEAR SECONDS: an upload and a download, which go on in the background.
load() {
	nsenter -t "${namespaces[far]}" -n dualpi2-testtool tcp sink 5001 &
	download "$2"
	dualpi2-testtool tcp source "$1:5001" connect send=1000 &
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
	dualpi2-apply status d0 "$work/d0.toml" | grep -oP 'safe fixed rate is "bandwidth \K[0-9]+' | jq -s |
		check 'first > 3400 and first < 3800 and last > 10500 and last < 11300'
	dualpi2-apply stop d0
	wait "$follower"
	check '.capacities | first > 3.6e6 and last > 11e6' <"$STATE_DIRECTORY/d0/rates"
	apply
	tc qdisc show dev ifb-d0 root | grep -E 'bandwidth [0-9]+[KM]bit'
	megabits ifb-d0 | check '. > 9.6 and . < 11.4'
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

test_a_download_with_no_round_trips_finds_the_line_unprobed_and_status_fails() {
	sysctl -qw net.ipv4.tcp_timestamps=0
	local sent
	sent=$(grep ^Icmp: /proc/net/snmp)
	apply
	follow
	download 192.0.2.1
	sleep 20
	dualpi2-top -p | awk '/^dualpi2_auto_capacity.*down/ { print $2 * 8e-6 }' | check '. > 11 and . < 12.3'
	megabits d0 | check '. == 5'
	says "down is a guess" cat "$work/said"
	refuses "add \`reflectors\`" dualpi2-apply status d0 "$work/d0.toml"
	[[ $(grep ^Icmp: /proc/net/snmp) == "$sent" ]]
}

test_an_echo_reflector_shows_that_the_line_has_fallen_in_a_pause() {
	sysctl -qw net.ipv4.tcp_timestamps=0
	at far nft 'table ip f { chain in { type filter hook input priority 0; icmp type timestamp-request drop; }; }'
	learnt 4e6 30e6
	apply "" "reflectors = ['$FAR4']"
	follow
	download 192.0.2.1
	sleep 10
	megabits ifb-d0 | check '. > 9 and . < 14'
	ping -c 25 -i 0.2 $FAR4 | grep -oP 'time=\K[0-9.]+' | jq -s | check 'add / length < 45'
}

test_a_remembered_capacity_gives_a_fixed_rate_only_once_it_is_seen_again() {
	learnt 4e6 12e6
	apply
	follow
	sleep 1
	dualpi2-apply status d0 "$work/d0.toml" | jq -Rs | check 'contains("no fixed rate is safe") and (contains("A safe") | not)'
	load $FAR4 192.0.2.1 20
	dualpi2-apply status d0 "$work/d0.toml" | grep -c "A safe fixed rate" | check '. == 2'
}

test_a_blind_direction_gives_no_fixed_rate() {
	sysctl -qw net.ipv4.tcp_timestamps=0
	learnt 4e6 12e6
	apply
	follow
	download 192.0.2.1
	sleep 8
	refuses "Mb/s down. Its queue is unknown, so no fixed rate is safe" dualpi2-apply status d0 "$work/d0.toml"
}

test_reflectors_that_are_added_behind_a_standing_queue_find_the_line() {
	learnt 4e6 12e6
	at one tc qdisc change dev out root tbf rate 1mbit burst 3000 latency 500ms
	apply
	follow
	nsenter -t "${namespaces[far]}" -n python3 -c 'import socket, time; s = socket.socket(type=socket.SOCK_DGRAM); s.bind(("", 9)); time.sleep(99)' &
	python3 -c "import socket, time
s = socket.socket(type=socket.SOCK_DGRAM)
while not time.sleep(0.0025): s.sendto(bytes(1200), ('$FAR4', 9))" &
	sleep 6
	refuses "add \`reflectors\`" dualpi2-apply status d0 "$work/d0.toml"
	apply "" "reflectors = ['$FAR4']"
	sleep 6
	ping -c 25 -i 0.2 $FAR4 | grep -oP 'time=\K[0-9.]+' | jq -s | check 'length > 22 and add / length < 70'
	dualpi2-apply status d0 "$work/d0.toml" | grep -oP 'last carried \K[0-9.]+(?= Mb/s up)' | check '. > 0.8 and . < 1.1'
}

test_status_lists_the_reflectors_and_fails_for_edits_that_are_not_applied() {
	apply "" "reflectors = ['192.0.2.77', '$FAR4']"
	says "reflector: $FAR4" dualpi2-apply check "$work/d0.toml"
	follow
	sleep 2
	says $'192.0.2.77 does not answer across d0.\nThe reflector '"$FAR4 answers" dualpi2-apply status d0 "$work/d0.toml"
	sed -i "s/'192.0.2.77', //; s/auto gateway/& min_bandwidth 1mbit/" "$work/d0.toml"
	refuses "would give the follower its reflectors and the bounds" dualpi2-apply status d0 "$work/d0.toml"
	dualpi2-apply start d0 "$work/d0.toml"
	for _ in 1 2; do says "This matches" dualpi2-apply status d0 "$work/d0.toml" && sleep 0.1; done
}

test_it_runs_on_a_device_with_no_address() {
	ip link del d0
	ip tuntap add d0 mode tun
	ip link set d0 up
	apply
	follow
	sleep 1
	says "has not been seen to fill" dualpi2-apply status d0 "$work/d0.toml"
}

# household JQ_CHANGES: a steady line of 8 and 3 Mb/s with a call of 1.2, and a speed test with the first of two remotes.
household() {
	local trial='{is_auto: true, repeat: 0, household: {seed: 1, number: 1, line: "Steady", rates: [8e6, 3e6], rtt: 0.03, buffer: 0.3,
		device: "Ethernet", transport: "Tcp", reflectors: "Unlisted", call: 1.2e6, remotes: [range(2) | {rtt: 0.04, is_v6: false, uses_bbr: false}],
		activities: [range(2) | {name: "", load: {Bulk: {is_upload: (. == 1), connections: 4}}, remotes: [0], span: [1 + 8 * ., 9 + 8 * .]}]}}'
	dualpi2-lab --job "$(jq -nc "def also(load): .activities += [{name: \"\", load: load, remotes: [1], span: [25, 80]}]; $trial | .household |= ($1)")" | jq .figures
}
# Holds that the call lost nothing, and that neither rate ever fell far once settled.
is_unharmed() { check '.call_loss_percent < 1 and (.rates_mbps[80:] | all(.[0] > 6 and .[1] > 2.2) and (transpose | map(add / length) | .[0] < 8 and .[1] < 3))'; }

test_it_finds_the_line_on_each_kind_of_device() {
	for device in Ppp RawIp Gre DsLitePort; do household ".device = \"$device\"" | is_unharmed; done
}
test_a_slow_servers_queue_is_its_own() {
	household '.remotes[1].bottleneck = [5e5, 0.4] | also({Bulk: {is_upload: true, connections: 1}})' | is_unharmed
}
test_a_reflector_shows_that_the_only_servers_queue_is_its_own() {
	household '.reflectors = "Answering" | .rates[1] = 6e6 | .activities = [] | .remotes[1].bottleneck = [1e6, 0.4] | also({Bulk: {is_upload: true, connections: 2}})' |
		check '.call_loss_percent < 1 and (.rates_mbps[80:] | all(.[1] > 4))'
}
test_slow_peers_that_agree_by_chance_leave_the_call_its_share() {
	household '.transport = "TcpWithoutTimestamps" | .rates = [20e6, 8e6] | .remotes += [[9e5, 0.38], [7e5, 0.1], [1.5e6, 0.14], [5e5, 0.44] | {rtt: 0.03, is_v6: false, uses_bbr: false, bottleneck: .}]
		| .activities += [true, false | {name: "", load: {Bulk: {is_upload: ., connections: 1}}, remotes: [2, 3, 4, 5], span: [20, 80]}]' | check '.call_loss_percent < 2'
}
test_a_longer_path_is_no_queue() {
	household '.remotes[1].detour = [0.04, 6] | also({Chunks: {bytes: 300, period: 0.05}})' | is_unharmed
}
test_the_queue_of_pages_is_not_put_down_to_the_upload() {
	household '.transport = "TcpWithoutTimestamps" | also({Pages: {bytes: 600000, connections: 16, period: 4}})' | is_unharmed
}

test_the_queue_of_an_upload_is_not_put_down_to_its_acks() {
	household '.transport = "TcpWithoutTimestamps" | .reflectors = "EchoOnly" | .call = 8e4 | .activities = [] | .remotes[1] += {uses_bbr: true, detour: [0.035, 11]}
		| also({Bulk: {is_upload: true, connections: 2}})' | check '.call_loss_percent < 1 and (.rates_mbps[-10:] | all(.[1] < 3.5))'
}

test_a_random_household_without_timestamps_is_unharmed() {
	dualpi2-lab --here --fresh --out "$work" --households 1 --seed 3
	check '.cases | all(.household.line == "Steady" and .household.transport == "TcpWithoutTimestamps" and .harms == [null, null, null]
		and .runs[0][0].mbps[0] > 0.8 * .runs[0][1].mbps[0])' <"$work/households.json"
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
	refuses "is not running" dualpi2-apply status d0 "$work/d0.toml"
}

test_tc_says_where_it_belongs() { refuses "dualpi2-apply" tc qdisc add dev d0 root dualpi2 bandwidth auto; }

run_tests "$@"
