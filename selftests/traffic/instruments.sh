#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The lab's own instruments, against independent measures.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"

# TIME SOURCE ID ECN, for each packet of a capture. The first and last packets both have the IP ID 0,
# so ID includes the TCP flags.
packets() {
	tcpdump -r "$work/$1.pcap" -n -tt -v 2>/dev/null |
		awk '/^[0-9]/ { time = $1; ecn = /,CE,/; sub(/.*, id /, ""); id = $1 + 0; next } { print time, $1, id $5, ecn }'
}

test_the_probe_agrees_with_a_packet_capture() {
	lab --rate 12mbit --flow dctcp,stop=7s --flow cubic,stop=7s --warmup 0 --capture "$work"
	local seen
	seen=$(awk 'NR == FNR { left[$2, $3] = $1; marked += $4; next }
		{ all++; if (($2, $3) in left) delay += left[$2, $3] - $1; else lost++ }
		END { printf "{\"packets\": %d, \"lost\": %d, \"marked\": %d, \"ms\": %f}", all, lost, marked, 1000 * delay }' <(packets out) <(packets in))
	echo "# the capture shows $seen" >&3
	runs "$seen as \$seen | [run.groups[].traffic] | \$seen.lost > 0 and \$seen.marked > 0
		and (map(.packets) | add) == \$seen.packets and (map(.lost) | add) == \$seen.lost and (map(.marked) | add) == \$seen.marked
		and (map(.mean_ms * (.packets - .lost)) | add | near(\$seen.ms; 0.001))"
}

# RFC 9332 2.5.2.2: the mean and the 99th percentile of delay should be derivable.
test_the_qdiscs_own_delays_agree_with_the_probe() {
	lab --qdisc "dualpi2 histogram 100ms" --flow prague,stop=19s --flow cubic,stop=19s --warmup 0 --duration 20s
	# shellcheck disable=SC2016
	runs 'run | [[.l4s, .qdisc."l-queue"], [.classic, .qdisc."c-queue"]] | all(first as $probe | last
		| def bin($ns): ."histogram-edges-ns" | map(select(. < $ns)) | length;
		(bin(."delay-p99-ns") - bin($probe.p99_ms * 1e6) | fabs) <= 1 and (."delay-mean-ns" / 1e6 | near($probe.mean_ms; 0.02)))'
}

# With random marks of probability p, the rules of the Prague draft settle at m marks in each
# virtual round trip V: a reduction by p/2 comes every V (1 + 1/m), and the window grows by
# (1 - p) packets per V squared in rate, so m = 2 (1 - p) (1 + 1/m).
test_prague_follows_its_steady_state_equation() {
	local percent
	for percent in 2 8; do
		lab --rate 1gbit --rtt 5ms --rtt 25ms --rtt 80ms --flow prague --qdisc "netem loss $percent% ecn" --warmup 20s --duration 60s
		jq -r '.runs[] | "# p = '$percent'%, \(.job.rtt): \(.l4s.marked / 60 * ([.job.rtt | rtrimstr("ms") | tonumber, 25] | max) / 1000) marks per V"' "$work/results.json" >&3
		runs "(1 - $percent / 100) as \$q | (\$q + (\$q * \$q + 2 * \$q | sqrt)) as \$m
			| all(.l4s.marked / 60 * ([.job.rtt | rtrimstr(\"ms\") | tonumber, 25] | max) / 1000 | near(\$m; 0.2))"
	done
}

# Each frame is ten packets of 1,000 bytes, which take 8 ms on the link.
test_a_frames_delay_is_that_of_its_last_packet() {
	lab --rate 10mbit --flow video,rate=2mbit,fps=25,size=986 --qdisc "dualpi2 bandwidth {rate}" --qdisc "pfifo limit 5"
	runs 'run("dualpi2 bandwidth {rate}") | flow("video") | .frames.packets == 250 and .frames.lost == 0 and (.frames.mean_ms | near(7.2; 0.01)) and (.traffic.mean_ms | near(3.6; 0.01))'
	runs 'run("pfifo limit 5") | flow("video").frames | .lost == 250'
}

# netem lets every tenth packet skip a delay of five packets' time, and so overtake four.
test_overtaken_packets_count_as_reordered() {
	lab --flow udp,rate=12112kbit --qdisc "netem delay 4500us reorder 100% gap 10"
	runs 'run.classic | .reordered / .packets | near(0.4; 0.01)'
	lab --flow udp,rate=12112kbit --qdisc pfifo
	runs 'run.classic.reordered == 0'
}

# The bytes of a flow's mean frame follow from its rate and its packets in the ten seconds measured.
test_packets_have_the_size_that_is_asked_for() {
	local size
	for size in 300 1500 9000; do
		lab --rate 10mbit --mtu 9000 --flow "cubic,size=$size" --qdisc fifo
		runs "run | rate(\"cubic\") * 1e7 / 8 / (traffic(\"cubic\") | .packets - .lost) | near($size + 14; 0.02)"
	done
}

test_a_download_fills_its_own_link_and_sends_only_acks_through_the_qdisc() {
	lab --rate 10mbit --flow cubic,download=20mbit --qdisc fifo
	runs 'run | (flow("cubic").download_mbps | add | near(20; 0.08)) and rate("cubic") > 0.1 and rate("cubic") < 1'
}

# Cubic fills a FIFO of 100 ms, and BBR keeps about a round trip's worth in it.
test_bbr_is_not_cubic() {
	lab --rate 20mbit --flow bbr --qdisc fifo
	runs 'run | .utilisation > 0.9 and .classic.mean_ms < 30 and .classic.lost == 0'
}

test_a_condition_fails_where_nothing_was_measured() {
	local condition
	lab --flow udp,rate=1% --qdisc "netem loss 100%" --warmup 0 --duration 1s
	runs 'run | loss("udp") == 1'
	for condition in 'run.classic.mean_ms < 1' 'run.misspelt <= 1' '1 > run.misspelt' 'run.l4s.lost == 0' \
		'run | loss("cubic") < 2' 'under("pfifo") | length < 9' 'map(select(.utilisation > 1)) | all(false)'; do
		! (runs "$condition") 2>/dev/null || fail "passes: $condition"
	done
}

test_a_stopped_run_resumes() {
	lab --rate 4mbit --runs 2
	cp "$work/results.json" "$work/first.json"
	truncate -s -100 "$work/journal.jsonl"
	says "1 of 2 runs are done" dualpi2-lab --here --out "$work" --warmup 5s --duration 10s --rate 4mbit --runs 2
	jq -s . "$work"/{first,results}.json | check '.[0].runs[0] == .[1].runs[0] and (.[1].runs | map(.job.seed)) == [1, 2]'
}

require tcpdump
run_tests "$@" 3>&1
