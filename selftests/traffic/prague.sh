#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# TCP Prague: what RFC 9331 asks of a sender, and what Linux asks of a congestion control.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/path.sh
. "$(dirname "$0")/../path.sh"

modprobe tcp_prague || skip_all "there is no tcp_prague"
load_ours

# 20 Mb/s and 20 ms, with the bottleneck on the second router.
begin() {
	at two tc qdisc add dev out root handle 10: dualpi2 bandwidth 20mbit
	at far tc qdisc add dev in root netem delay 20ms limit 100000
	at far sysctl -qw net.ipv4.tcp_ecn=3
	nsenter -t "${namespaces[far]}" -n dualpi2-testtool tcp sink 5001 >/dev/null 2>&1 &
	until [[ $(at far ss -Hltn) ]]; do sleep 0.1; done
}
before_each() {
	rm -f "$work/shown"
	sysctl -qw net.ipv4.tcp_{congestion_control=cubic,ecn=2,ecn_option=2,slow_start_after_idle=1}
	lay_path
}

connection() { dualpi2-testtool tcp source "${to:-$FAR4}:5001" "$@"; }
SHOW="run=ss -HOtin state established >>$work/shown"
# shown JQ_CONDITION: holds for the list of what ss has shown, each with its text and its numbers by name.
shown() {
	jq -cRs 'split("\n")[:-1] | map({text: .} + ([scan("([a-z_]+)[: ]([0-9.]+)") | {(first): (last | tonumber? // 0)}] | add))' "$work/shown" | check "$1"
	rm "$work/shown"
}
queues() { at two tc -s -j qdisc show dev out | check "first | {l: .\"l-queue\", c: .\"c-queue\"} | $1"; }
IS_CUBIC='(last.text | contains("prague-cubic"))'

# RFC 9331 4.1: a sender must set ECT(1).
test_it_sends_ect1_and_hears_each_mark_in_both_families() {
	begin
	for to in $FAR4 "[$FAR6]"; do connection choose=prague connect send=5 pause=1 "$SHOW"; done
	queues '.l."forwarded-packets" > 14000 and .c."forwarded-packets" < 30 and .l."delay-mean-ns" < 1.5e6'
	shown "all(.text | test(\" prague .*dctcp:.ce_state:0,alpha:[1-9]\")) and (map(.delivered_ce) | add
		| . / $(at two tc -s -j qdisc show dev out | jq 'first."ecn-mark"') | . > 0.97 and . < 1.03)"
}

test_other_sockets_keep_their_codepoint_and_no_default_changes() {
	begin
	[[ $(sysctl -n net.ipv4.tcp_congestion_control) == cubic ]]
	connection choose=dctcp connect send=1
	queues '.l."forwarded-packets" == 0 and .c."forwarded-packets" > 1000'
}

# RFC 9331 4.2: both ends must have Accurate ECN.
test_a_peer_without_accurate_ecn_gets_cubic() {
	local ecn
	begin
	for ecn in 0 2; do
		at far sysctl -qw net.ipv4.tcp_ecn=$ecn
		connection choose=prague connect send=3 "$SHOW"
		shown "$IS_CUBIC"
	done
	queues '.l."forwarded-packets" == 0 and .c."forwarded-packets" > 6000'
}

# RFC 9331 4.2: both ends must have Accurate ECN.
test_a_path_that_clears_or_mangles_the_field_gets_cubic() {
	local ecn mangling
	begin
	for ecn in 0 2; do
		mangling="run=$(declare -p namespaces; declare -f at mangle); mangle one $ecn"
		connection choose=prague connect send=1 "$mangling" send=8 "$SHOW"
		shown "$IS_CUBIC and last.delivery_rate > 5e6"
		connection choose=prague connect send=8 "$SHOW"
		shown "$IS_CUBIC"
		at one tc qdisc del dev out clsact
	done
}

test_a_missing_option_is_no_sign_of_a_cleared_field() {
	begin
	sysctl -qw net.ipv4.tcp_ecn_option=0
	connection choose=prague connect send=2 "$SHOW"
	shown '(last.text | contains(" prague ")) and last.delivered_ce > 10'
}

test_ecn_rests_while_every_packet_is_marked_and_then_returns() {
	begin
	at two tc qdisc change dev out handle 10: dualpi2 bandwidth 4mbit
	local functions
	functions=$(declare -p namespaces; declare -f at mangle)
	connection choose=prague connect send=1 "run=$functions; mangle one 3" send=10 "$SHOW" \
		"run=$functions; at one tc qdisc del dev out clsact" pause=65 send=3 "$SHOW" send=2 "$SHOW"
	shown '(.[0].text | contains("dctcp:fallback_mode")) and .[0].delivery_rate > 2e6
		and (.[2].text | test(" prague .*ce_state:0")) and .[2].delivered_ce > .[1].delivered_ce + 10'
}

# serve_prague: this end listens with Prague as its default, and the far one is the client.
serve_prague() {
	sysctl -qw net.ipv4.tcp_congestion_control=prague
	dualpi2-testtool tcp sink 5002 >/dev/null 2>&1 &
	until [[ $(ss -Hltn) ]]; do sleep 0.1; done
}
# fetch ADDRESS STEP...: it waits for the reset to arrive, or this end would go on sending in the next test.
fetch() { at far dualpi2-testtool tcp source "$1:5002" connect "${@:2}" && sleep 0.1; }

test_a_connection_opens_behind_a_hop_that_drops_ect_syns() {
	local near
	begin
	drop_ect one
	for to in $FAR4 "[$FAR6]"; do connection choose=prague connect send=1 "$SHOW"; done
	shown 'all((.text | contains(" prague ")) and .delivered_ce > 0)'
	serve_prague
	for near in 192.0.2.1 "[2001:db8:1::1]"; do fetch "$near" send=0.1; done
	at one tc -s -j qdisc show dev out | check '.[] | select(.kind == "clsact") | .drops == 4'
}

test_a_late_ack_of_a_repeated_syn_ack_does_not_cost_l4s() {
	begin
	serve_prague
	# Without this the SYN would wait for ARP, and then meet the delay that is meant for the ACK.
	fetch 192.0.2.1
	tc qdisc add dev d0 root netem delay 300ms
	local repeated
	repeated=$(nstat -asjz TcpExtTCPSynRetrans | jq .kernel.TcpExtTCPSynRetrans)
	at far dualpi2-testtool tcp source 192.0.2.1:5002 dial "run=tc qdisc change dev in root netem delay 1s" pause=1.6 \
		"run=nsenter -t $$ -n ss -HOtin state established >>$work/shown" "run=tc qdisc del dev in root"
	nstat -asjz TcpExtTCPSynRetrans | check ".kernel.TcpExtTCPSynRetrans == $repeated + 1"
	shown 'last.text | contains(" prague ")'
}

test_only_a_client_that_asks_for_accurate_ecn_gets_an_ect_syn_ack() {
	local ecn
	begin
	serve_prague
	for ecn in 0 1; do
		at far sysctl -qw net.ipv4.tcp_ecn=$ecn
		fetch 192.0.2.1 send=0.1
	done
	queues '.l."forwarded-packets" == 0 and .c."forwarded-packets" > 10'
	at far sysctl -qw net.ipv4.tcp_ecn=3
	fetch 192.0.2.1 pause=0.1 "run=nsenter -t $$ -n ss -HOtin state established >>$work/shown"
	queues '.l."forwarded-packets" == 1'
	shown 'last.text | contains(" prague ")'
}

# RFC 9331 4.3: a sender must answer loss in a way that is safe beside Reno.
test_a_loss_that_a_tail_probe_repairs_is_answered() {
	begin
	sysctl -qw net.ipv4.tcp_slow_start_after_idle=0
	# Only the last segment of the second write is that short, and the filter goes before the probe comes.
	local router="run=nsenter -t ${namespaces[one]} -n tc"
	at one tc qdisc add dev out clsact
	at two tc qdisc replace dev out root handle 11: pfifo
	connection choose=prague connect write=14480 pause=0.3 "$SHOW" \
		"$router filter add dev out egress protocol ip u32 match u16 0x0400 0xff00 at 2 action drop" \
		write=2896 write=1000 pause=0.01 "$router filter del dev out egress" pause=0.5 write=2896 pause=0.1 "$SHOW"
	nstat -asj TcpExtTCPLossProbeRecovery | check '.kernel.TcpExtTCPLossProbeRecovery > 0'
	shown 'first.ssthresh == null and last.ssthresh < 0.8 * first.cwnd and last.cwnd < 0.8 * first.cwnd'
}

# The kernel tells of such a drop only by entering CWR, as it does for a mark.
test_a_drop_in_the_senders_own_qdisc_is_answered() {
	begin
	tc qdisc add dev d0 root netem rate 10mbit limit 100
	connection choose=prague connect send=15 "$SHOW"
	shown 'last.text | contains(" prague ")'
	tc -s -j qdisc show dev d0 | check 'first | .drops > 0 and .drops < .packets / 100'
}

# guide WORD: the line of docs/l4s.md that has this word, for the far host as the server.
# shellcheck disable=SC2016
guide() {
	sed -n '/^```/,/^```/p' "$(dirname "$0")/../../docs/l4s.md" | grep -m1 -e "$1" |
		sed "s/sudo //g; s/eth0/in/; s/SERVER/$FAR4/; s/--time 30/--time 3/; s|/etc/sysctl.d|$work|"
}

test_the_guides_commands_give_a_download_that_waits_under_a_millisecond() {
	PATH=$PATH:${DUALPI2_IPERF3-}/usr/bin
	export LD_LIBRARY_PATH=${DUALPI2_IPERF3-}/usr/lib/x86_64-linux-gnu
	command -v iperf3 >/dev/null || skip "iperf3 is not installed"
	tc qdisc add dev d0 root netem delay 10ms
	eval "$(guide 'sysctl net.ipv4.tcp_ecn') && $(guide modprobe)"
	at far sh -c "$(guide 'sysctl net.ipv4.tcp_ecn') && $(guide 'tc qdisc add')"
	nsenter -t "${namespaces[far]}" -n sh -c "exec $(guide 'iperf3 --server')" >/dev/null &
	until [[ $(at far ss -Hltn) ]]; do
		kill -0 $! || fail "the guide's server did not start"
		sleep 0.1
	done
	eval "$(guide 'iperf3 --client') --json" | check '.end.sum_received.bits_per_second > 40e6'
	at far tc -s -j qdisc show dev in | check 'first."l-queue" | ."forwarded-packets" > 10000 and ."delay-mean-ns" < 1e6'
	eval "$(guide dualpi2-check)"
}

# RFC 9331 4.3: a sender must be replaceable by a Classic one, which must not set ECT(1).
test_it_can_be_replaced_and_chosen_in_mid_connection() {
	begin
	connection choose=prague connect send=2 choose=cubic send=2 "$SHOW"
	queues '.l."forwarded-packets" > 2000 and .c."forwarded-packets" > 2000'
	connection choose=prague connect choose=cubic send=2 choose=prague send=4 "$SHOW"
	shown '(first.text | contains(" cubic ")) and (last.text | contains(" prague ")) and last.rtt < 23'
}

test_it_can_be_chosen_during_the_handshake() {
	begin
	sysctl -qw net.ipv4.tcp_ecn=3
	connection dial choose=prague pause=0.1 send=2 "$SHOW"
	at far sysctl -qw net.ipv4.tcp_ecn=2
	connection dial choose=prague pause=0.1 send=2 "$SHOW"
	shown "(first.text | contains(\" prague \")) and first.delivered_ce > 0 and $IS_CUBIC"
}

# The kernel then skips Prague's init, as it does if BPF has chosen a congestion control while connecting.
test_a_route_can_choose_it_after_another_has_started() {
	begin
	sysctl -qw net.ipv4.tcp_ecn=3
	ip route change $FAR4 via 192.0.2.2 congctl prague
	connection defer choose=bbr write=1 send=3 "$SHOW"
	shown 'last | (.text | contains(" prague ")) and .delivered_ce > 10 and .alpha > 0 and .cwnd > 20 and .rtt < 23'
}

test_random_changes_of_congestion_control() { dualpi2-testtool stress tcp --rounds 5 --seconds 20; }

# RFC 9331 4.3: a sender must answer loss in a way that is safe beside Reno.
test_loss_gets_cubics_answer() {
	lab --rate 20mbit --rtt 30ms --duration 40s --flow prague --flow cubic --qdisc "codel noecn" --runs 5
	runs '(mean(.rate_ratio) | . > 0.6 and . < 1.4) and all(.utilisation > 0.75)'
}

# RFC 9331 4.3: a sender must watch for a Classic ECN bottleneck, and should adapt.
test_a_classic_bottleneck_is_detected() {
	lab --rate 20mbit --rtt 25ms --duration 20s --flow prague --flow cubic --qdisc "codel ecn" --qdisc pie \
		--qdisc "red limit 400000 min 25000 max 75000 avpkt 1500 burst 28 bandwidth 20mbit ecn" --runs 3
	runs 'repeats | all(mean(rate("cubic")) > 20 / 3 and mean(rate("prague")) > 20 / 5)'
}

# RFC 9331 4.3: a sender must watch for a Classic ECN bottleneck, and should adapt.
test_jitter_and_bursts_are_not_taken_for_one() {
	begin
	at far tc qdisc change dev in root netem delay 20ms slot 0ms 10ms limit 100000
	at one tc qdisc add dev out root netem slot 2ms 6ms limit 100000
	connection choose=prague connect send=3 "$SHOW" send=3 "$SHOW" send=3 "$SHOW"
	shown 'all(.ce_state == 0) and last.delivered_ce > 100'
}

# verdicts KIND: on 24 seeded links, the share of the time for which a flow takes the bottleneck for Classic.
verdicts() {
	local nth rate queue
	RANDOM=${SEED:-1}
	for nth in {1..24}; do
		rate=$((3000 * 2 ** (RANDOM % 5) * (10 + RANDOM % 10) / 10))
		case $1-$((nth % 3)) in
		l4s-*) queue=dualpi2 ;;
		*-0) queue="codel ecn" ;;
		*-1) queue="pie ecn" ;;
		*-2) queue="red limit $((rate * 25)) min $((rate * 5 / 4)) max $((rate * 15 / 4)) avpkt 1500 bandwidth ${rate}kbit ecn" ;;
		esac
		at two tc qdisc del dev out root
		at two tc -batch - <<<"qdisc add dev out root handle 1: tbf rate ${rate}kbit burst 1600 limit 1m"$'\n'"qdisc add dev out parent 1:1 $queue" 2>/dev/null
		# A third have jitter, and a third Wi-Fi's bursts.
		local trouble=("" "slot 0ms $((1 + RANDOM % 8))ms" "") bursts=("" "" "slot 2ms 6ms")
		# shellcheck disable=SC2086
		at far tc qdisc replace dev in root netem delay $((5 * 2 ** (RANDOM % 5)))ms ${trouble[nth / 3 % 3]:-slot 0ms 0ms} limit 100000
		# shellcheck disable=SC2086
		at one tc qdisc replace dev out root netem ${bursts[nth / 3 % 3]:-slot 0ms 0ms} limit 100000
		connection choose=prague connect send=8 "$SHOW" send=2 "$SHOW" send=2 "$SHOW" send=2 "$SHOW"
	done
	echo "# $1: Classic in $(grep -c ce_state:1 "$work/shown") of $(wc -l <"$work/shown")" >&3
}

test_both_errors_of_detection_are_rare_on_random_links() {
	begin
	verdicts l4s
	shown 'length == 96 and (map(.ce_state) | add / length < 0.1)'
	verdicts classic
	shown 'length == 96 and (map(.ce_state) | add / length > 0.6)'
}

# RFC 9331 4.3: a sender's rate must depend little on the round trip.
test_short_round_trips_gain_no_larger_share() {
	lab --rate 40mbit --flow prague,rtt=5ms,name=near --flow prague,rtt=25ms,name=far --warmup 10s --runs 3
	runs 'mean(rate("near") / rate("far")) | . > 0.7 and . < 1.4'
}

# RFC 9331 4.3: a sender must be scalable.
test_marks_come_no_less_often_at_a_higher_rate() {
	lab --rate 20mbit --rate 200mbit --rtt 25ms --flow prague --warmup 8s --duration 4s
	runs 'map(.l4s.marked / (4 / 0.025)) | first > 1 and last >= first'
}

# With windows of two packets, 19 ms would queue.
# RFC 9331 4.3: a sender should still answer marks at a window below two packets.
test_the_window_goes_below_two_packets() {
	lab --rate 4mbit --rtt 5ms --flow prague,count=4 --warmup 10s --runs 10
	runs 'all(.l4s.lost == 0 and .l4s.mean_ms < 14) and mean(.utilisation) > 0.8'
}

# RFC 9331 4.3: a sender is expected to keep its bursts small.
test_bursts_are_small_and_the_sockets_limits_hold() {
	begin
	at two tc qdisc change dev out handle 10: dualpi2 bandwidth 200mbit
	connection choose=prague connect send=2 "$SHOW" "run=tcpdump -Z root -nqi d0 -Q out -c 200 tcp >$work/sent &" send=0.1 limit=250000 send=1 "$SHOW"
	# 250 µs are four segments.
	awk '{ print $NF / 1448 }' "$work/sent" | jq -s | check 'length == 200 and max <= 4 and max > 1'
	ip route change $FAR4 via 192.0.2.2 cwnd lock 7
	# The kernel takes the clamp from what it remembers of the destination.
	sysctl -qw net.ipv4.tcp_no_metrics_save=0
	connection choose=prague connect send=0.1 finish && connection choose=prague connect send=1 "$SHOW"
	shown '.[0].delivery_rate > 8e7 and .[1].pacing_rate == 2e6 and .[2].cwnd == 7'
}

# RFC 9331 4.3: a sender should find losses by time, as Linux's RACK does for Prague.
test_reordering_is_undone() {
	begin
	at two tc qdisc change dev out handle 10: dualpi2 bandwidth 8mbit
	at one tc qdisc add dev out root netem delay 8ms reorder 98%
	connection choose=prague connect send=4 "$SHOW" send=4 "$SHOW"
	shown 'last.reord_seen > 20 and last.bytes_acked - first.bytes_acked > 0.6 * 4e6'
}

test_a_spurious_timeout_is_undone() {
	begin
	local far="nsenter -t ${namespaces[far]} -n tc qdisc change dev in root netem limit 100000 delay"
	connection choose=prague connect send=3 "$SHOW" "run=$far 500ms" send=0.35 "run=$far 20ms" send=0.3 "$SHOW"
	shown 'last.bytes_retrans > (first.bytes_retrans // 0) and last.ssthresh > 0.7 * first.ssthresh'
}

test_the_window_restarts_after_a_pause() {
	begin
	local stall="run=nsenter -t ${namespaces[far]} -n tc qdisc change dev in root netem delay 150ms"
	connection choose=prague connect send=3 pause=4 "$SHOW" "$stall" send=0.001 "$SHOW"
	shown 'first.cwnd > 25 and last.cwnd == 10'
}

# Connections that the lab has left behind take minutes to time out.
unload() {
	for _ in {1..200}; do
		! rmmod tcp_prague 2>/dev/null || break
		sleep 10
	done
	[[ ! -e /sys/module/tcp_prague ]]
}

# Where Cubic is neither the default nor allowed to everyone, choosing it takes CAP_NET_ADMIN.
test_a_kernel_that_refuses_cubic_gives_reno_and_says_so() {
	begin
	unload
	local host="nsenter -t 1 -n sysctl" before
	mapfile -t before < <($host net.ipv4.tcp_{congestion_control,allowed_congestion_control})
	$host -qw net.ipv4.tcp_{congestion_control,allowed_congestion_control}=reno
	setpriv --bounding-set -net_admin modprobe tcp_prague || true
	$host -qw "${before[@]// = /=}"
	at far sysctl -qw net.ipv4.tcp_ecn=0
	connection choose=prague connect send=1 "$SHOW"
	unload && modprobe tcp_prague
	shown 'last | (.text | contains(" prague-reno ")) and .delivery_rate > 1e7'
	[[ $(dmesg) == *"tcp_prague: cannot use cubic"* ]]
}

test_a_busy_module_cannot_be_unloaded() {
	begin
	connection choose=prague connect "run=! rmmod tcp_prague"
	unload
	# The guide's file for the next boot loads it again.
	eval "$(guide sysctl.d/)"
	sysctl -qp "$work"/*.conf
	connection connect send=1
	queues '.l."forwarded-packets" > 500'
}

run_tests "$@" 3>&1
