#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# TCP Prague as a default: its transfers beside Cubic's on the same path, and what it costs others.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"

modprobe tcp_prague || skip_all "there is no tcp_prague"

# each_alone SETTINGS MIX_SETTINGS FLOW...: runs a scenario with these lines of TOML, and a mix for each flow.
each_alone() {
	local flow
	{
		printf '%s\n' 'version = 1' "${1//; /$'\n'}"
		for flow in "${@:3}"; do printf '%s\n' '[[mix]]' "flows = [\"$flow\"]" "$2"; done
	} >"$work/scenario.toml"
	dualpi2-lab --here --fresh --out "$work" "$work/scenario.toml"
}
# Of a list of runs: for each link, Prague's runs and then Cubic's.
PAIRS='def seconds: mean(.groups[0].transfer_seconds[0]);
	group_by(.job | [.rate, .rtt, .qdisc]) | map(group_by(.job.mix.flows[0] | contains("cubic")))'

# In the seventh case Cubic leaves slow start early and the link mostly idle, and so has less delay.
test_no_transfer_of_a_short_duel_is_clearly_worse_than_cubics() {
	dualpi2-lab --here --fresh --out "$work" --duel cubic --seed 3 --cases 8
	check '.cases | length == 8 and all(.worse_under_ours == [] or [.worse_under_ours, .worse_under_peer] == [["delay"], ["time"]])' <"$work/duel.json"
}

# Half of the packets are marked, which are losses to Cubic.
test_the_duel_finds_a_slow_transfer() {
	dualpi2-lab --here --fresh --out "$work" --duel cubic --seed 3 --cases 1 --qdisc "netem loss 50% ecn"
	check '.cases | all(.ours.seconds > 0 and .peer.seconds > 1.5 * .ours.seconds and any(.worse_under_peer[]; . == "time"))' <"$work/duel.json"
}

test_the_first_window_does_not_end_slow_start() {
	each_alone 'rates = ["50mbit"]; rtts = ["20ms", "80ms"]; qdiscs = ["dualpi2", "fq_codel"]; warmup = "0s"' '' {prague,cubic},bytes=2000000
	runs "$PAIRS | length == 4 and all((first | seconds) < 1.2 * (last | seconds))"
}

# Here the first window's own queue is over an eighth of the round trip.
test_marks_on_the_first_window_only_hold_slow_start_up() {
	each_alone 'rates = ["12mbit"]; rtts = ["60ms"]; qdiscs = ["dualpi2"]; warmup = "0s"' '' {prague,cubic},bytes=300000
	runs "$PAIRS | length == 1 and all((first | seconds) < 1.4 * (last | seconds))"
}

test_slow_start_ends_before_a_fifo_of_one_round_trip_is_full() {
	lab --rate 100mbit --rtt 100ms --qdisc fifo --flow prague,bytes=5000000 --warmup 0
	runs 'run | .l4s.lost == 0 and .groups[0].transfer_seconds[0] < 1.5'
}

# The path holds 2,500 packets, and doubling would queue over 1,300.
test_slow_start_queues_under_600_packets_on_a_long_fast_path() {
	lab --rate 200mbit --rtt 150ms --qdisc "pfifo limit 600" --flow prague,bytes=25000000 --warmup 0
	runs 'run | .l4s.lost == 0 and .groups[0].transfer_seconds[0] < 3'
}

test_spare_capacity_is_found_as_fast_as_by_cubic() {
	each_alone 'rates = ["10mbit"]; rtts = ["5ms", "80ms"]; qdiscs = ["dualpi2"]; warmup = "0s"; rate_steps = [{ at = "5s", rate = "80mbit" }]' '' {prague,cubic},bytes=25000000
	runs "$PAIRS | length == 2 and all((first | seconds) < 1.1 * (last | seconds))"
}

# Reno takes 1.4 times as long here.
test_without_l4s_a_long_path_with_loss_gets_cubics_rate() {
	each_alone 'rates = ["60mbit"]; rtts = ["150ms"]; qdiscs = ["bfifo limit 100000"]; warmup = "0s"; duration = "90s"' '' {prague,prague\,peer=no-ecn,cubic},bytes=40000000
	runs 'map(.groups[0].transfer_seconds[0]) | length == 3 and max < 1.2 * last'
}

test_a_short_path_that_never_marks_has_no_virtual_round_trip() {
	each_alone 'rates = ["50mbit"]; rtts = ["5ms"]; qdiscs = ["pfifo limit 100"]; warmup = "5s"; duration = "5s"' 'loss = 0.1' prague
	runs 'run | .utilisation > 0.9'
}

# Reno's rate is 1.22 / √p segments in a round trip, which here is 7 Mb/s.
test_the_labs_random_loss_slows_reno_as_it_should() {
	each_alone 'rates = ["50mbit"]; rtts = ["20ms"]; qdiscs = ["fifo"]; warmup = "2s"; duration = "20s"' 'loss = 1' reno
	runs 'run | rate("reno") | near(7; 0.35)'
}

test_many_flows_on_a_short_link_keep_l4s_and_lose_nothing() {
	lab --rate 20mbit --rtt 5ms --flow prague,count=24 --warmup 20s --duration 5s
	runs 'run | .l4s.lost == 0 and .l4s.mean_ms < 3 and .utilisation > 0.75 and .qdisc."c-queue"."arrived-packets" < 100'
}

# RFC 9331 4.3: a sender must watch for a Classic ECN bottleneck, and should adapt.
test_a_longer_route_is_not_taken_for_a_classic_queue() {
	each_alone 'rates = ["20mbit"]; rtts = ["20ms"]; qdiscs = ["dualpi2"]; warmup = "10s"; duration = "5s"' 'rtt_steps = [{ at = "5s", rtt = "30ms" }]' 'prague", "cubic'
	runs 'run | rate("prague") > 8'
}

# RFC 9331 4.3: a sender must watch for a Classic ECN bottleneck, and should adapt.
test_cubic_keeps_a_third_of_a_classic_queue_on_a_long_path() {
	lab --rate 20mbit --rtt 100ms --qdisc "codel ecn" --qdisc pie --flow ecn-cubic --flow prague,start=2s --warmup 10s --duration 40s --runs 2
	runs 'repeats | all(mean(rate("ecn-cubic")) > 20 / 3 and mean(rate("prague")) > 20 / 4)'
}

run_tests "$@"
