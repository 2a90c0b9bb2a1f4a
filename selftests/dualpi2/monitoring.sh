#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Counters, the histogram, overload reports and dualpi2-top.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=selftests/classes.sh
. "$(dirname "$0")/../classes.sh"

load() {
	hold dualpi2 limit 9 memlimit 1m target 1000s beta 0.004 histogram 4s
	send count=5,ecn=ect1 count=5,size=500 count=2,ecn=ect0,size=500
	sleep 0.1
}

# RFC 9332 2.5.2.2: each queue's bits, packets, marks, drops and delay should be readable.
test_each_queue_has_counters() {
	load
	release
	stats '."l-queue" | ."arrived-packets" == 5 and ."forwarded-bytes" == 5070 and ."marks-step" == 4 and ."drops-limit" == 0'
	stats '."c-queue" | ."arrived-packets" == 7 and ."arrived-bytes" == 3598 and ."presented-packets" == 4
		and ."forwarded-packets" == 4 and ."drops-limit" == 3 and ."drops-ecn" == 2 and ."drops-not-ecn" == 1'
	stats '."l-queue" | (.histogram | add) == 5 and ."delay-mean-ns" > 1e8
		and ."delay-mean-ns" <= ."delay-p99-ns" and ."delay-p99-ns" <= ."delay-max-ns"'
}

test_each_queue_is_a_class() {
	load
	says "backlog 5070b 5p" tc -s class show dev d0 classid 10:1
	says "c_queue: arrived_packets 7 " tc -s class show dev d0 classid 10:3
	tc_is_old || tc -s -j class show dev d0 | check 'map(select(.class == "dualpi2") | [.handle, (.stats | .qlen, .backlog, .drops, (."l-queue" // ."c-queue")."arrived-packets")])
		== [["10:1", 5, 5070, 0, 5], ["10:3", 4, 2056, 3, 7]]'
	release
	says "Sent 5070 bytes 5 pkt" tc -s class show dev d0 classid 10:1
}

# RFC 9332 2.5.2.3: overload's start and length should be reported asynchronously, with hysteresis.
test_overload_is_reported_when_it_begins_and_ends() {
	hold dualpi2 "$SATURATE"
	tc -s monitor >"$work/events" &
	sleep 0.5
	send --gap 2000 count=40
	sleep 2
	stats '.overload | .active == 1 and .episodes == 1'
	release
	sleep 3
	stats '.overload | .active == 0 and .episodes == 1 and ."total-ns" > 2e9 and ."total-ns" < ."last-began-ago-ns" - 2e9'
	tc_is_old || [[ $(grep -o 'overload \(began\|ended\)' "$work/events" | xargs) == "overload began overload ended" ]] || fail "$(<"$work/events")"
	grep -q 'overload: active 1 episodes 1' "$work/events"
	grep -q 'overload: active 0 episodes 1' "$work/events"
}

test_deleting_during_overload_cancels_the_report() {
	hold dualpi2 "$SATURATE"
	send --gap 2000 count=40
	stats '.overload.active == 1'
	tc qdisc del dev d0 root
	sleep 1.2
}

# The old and the new qdisc of a replacement share one page, and the kernel sends nothing if they overflow it.
test_tc_monitor_hears_of_every_change_whatever_the_options() {
	local points=1bit:8,2bit:7,3bit:6,4bit:5,5bit:4,6bit:3,7bit:2,8bit:1 qdisc lines=() handle=0
	local largest="dualpi2 histogram 100ms qprot bandwidth 19mbit bridged-ptm nqb 45 ramp 1ms" edge
	edge="csaqm edge $(printf "tvf %d $points " {1..8})"
	for qdisc in "$largest" "$largest" dualpi2 "$largest" cake "$largest" fq "$edge" "$edge" "$largest" "$edge" "$largest"; do
		lines+=("qdisc replace dev d0 root handle $((++handle)): $qdisc")
	done
	tc -s monitor >"$work/events" &
	sleep 0.5
	batch "${lines[@]}" "qdisc change dev d0 root dualpi2 limit 9" "qdisc del dev d0 root"
	sleep 0.5
	# Twelve are added and deleted, and one is changed.
	grep -E '^(deleted )?qdisc [a-z0-9]+ [1-9]' "$work/events" | cut -c1-30 | tee "$work/heard" | wc -l | check '. == 25' || fail "$(<"$work/heard")"
	says delay_p99 tail -n 12 "$work/events"
}

# RFC 9332 2.5.2.2: each queue's counters should be readable for any interval.
test_top_shows_an_interval() {
	tc qdisc add dev d0 root handle 10: dualpi2 histogram 100ms
	send count=1000
	(sleep 1 && send count=400,ecn=ect1) &
	dualpi2-top -n 1 -i 4 d0 >"$work/top"
	wait
	awk '$3 == "L" && $5 >= 90 && $5 <= 100 { l++ } $3 == "C" && $5 == 0 { c++ } END { exit !(l && c) }' "$work/top" || fail "$(<"$work/top")"
	refuses 'no device "nope"' dualpi2-top nope
}

test_top_fits_a_terminal_and_gives_it_back_on_q() {
	command -v script >/dev/null || skip "script is not installed"
	tc qdisc add dev d0 root dualpi2
	{
		for _ in {1..300}; do
			! grep -qs DEVICE "$work/screen" || break
			sleep 0.1
		done
		printf q
	} | timeout 60 script -qefc "stty rows 2 cols 23; dualpi2-top d0 && stty -a" "$work/screen" >/dev/null
	says $'Mb/\e[2;1H' cat "$work/screen"
	! grep -qF $'\e[3;1H' "$work/screen" || fail "it drew below the last row"
	says $'\e[?25h\e[?1049l' cat "$work/screen"
	says ' icanon' cat "$work/screen"
}

test_top_gives_the_terminal_back_on_a_signal() {
	command -v script >/dev/null || skip "script is not installed"
	rm -f "$work/screen"
	{
		for _ in {1..300}; do
			! grep -qs DEVICE "$work/screen" || break
			sleep 0.1
		done
		kill "$(<"$work/pid")"
		sleep 2
	} | timeout 60 script -qefc "stty rows 9 cols 80; sh -c 'echo \$\$ >$work/pid; exec dualpi2-top -i 1000'; stty -a" "$work/screen" >/dev/null
	says $'\e[?25h\e[?1049l' cat "$work/screen"
	says ' icanon' cat "$work/screen"
}

test_top_shows_the_set_rate_the_backlog_and_csaqm() {
	hold dualpi2 bandwidth 19mbit
	send count=5
	dualpi2-top -n 1 -i 0.05 d0 >"$work/top"
	says "set 19" grep " L " "$work/top"
	says "backlog 5" grep " C " "$work/top"
	new_link
	hold csaqm
	send count=4
	says "backlog 4" dualpi2-top -n 1 -i 0.05 d0
	[[ ! $(dualpi2-top --prometheus d0) ]] || fail "csaqm has the metrics of a dualpi2"
}

# get REQUEST_LINE
get() { (exec 3<>/dev/tcp/127.0.0.1/9332 && printf '%s\r\n\r\n' "$1" >&3 && cat <&3) 2>/dev/null; }

test_top_serves_metrics_on_loopback() {
	ip link set lo up
	tc qdisc add dev d0 root handle 10: dualpi2
	dualpi2-top --listen 9332 2>/dev/null &
	for _ in {1..100}; do
		! get nonsense || break
		sleep 0.1
	done
	says 127.0.0.1:9332 ss -ltn
	says "404 Not Found" get "GET /nothing HTTP/1.1"
	send count=3,ecn=ect1
	says 'dualpi2_forwarded_packets_total{device="d0",handle="10:",parent="root",queue="l"} 3' get "GET /metrics HTTP/1.1"
	refuses "cannot listen on 127.0.0.1:9332" dualpi2-top --listen 9332
	refuses "it takes a port" dualpi2-top --listen nowhere
}

test_no_client_delays_a_scrape_and_a_closed_stderr_kills_nothing() {
	require python3
	ip link set lo up
	tc qdisc add dev d0 root handle 1: drr
	seq 150 | sed 's/.*/class add dev d0 parent 1: classid 1:& drr\nqdisc add dev d0 parent 1:& dualpi2 histogram 100ms/' | tc -batch -
	dualpi2-top --listen 9332 2> >(true) &
	until get nonsense; do sleep 0.1; done
	python3 -S - <<-'END'
		import socket, time
		def connect(request, room=1 << 20):
		    client = socket.socket()
		    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, room)
		    client.connect(("127.0.0.1", 9332))
		    client.sendall(request)
		    return client
		def scrape():
		    began = time.time()
		    assert len(connect(GET).makefile("rb").read()) > 1e6
		    return time.time() - began
		GET = b"GET /metrics HTTP/1.1\r\n\r\n"
		alone = scrape()
		idle = [connect(b"") for _ in range(20)] + [connect(GET, 4096) for _ in range(3)]
		time.sleep(1 + 4 * alone)
		assert scrape() < 1 + 2 * alone
	END
}

test_a_tiny_histogram_repeats_no_series() {
	tc qdisc add dev d0 root dualpi2 histogram 1us
	dualpi2-top -p d0 | grep -v '^#' | cut -d' ' -f1 | sort >"$work/series"
	grep -q _bucket "$work/series"
	[[ ! $(uniq -d "$work/series") ]]
}

test_an_idle_link_shows_no_host() {
	tc qdisc add dev d0 root dualpi2 bandwidth 5mbit gateway
	python3 -S -c 'import socket; link = socket.socket(17, 3, 0); link.bind(("d0", 0))
link.send((bytes(12) + bytes.fromhex("0800 45000148 00000000 40110000 00000000 ffffffff 00440043")).ljust(342, bytes(1)))'
	send encap=arp,count=3
	drained
	[[ $(dualpi2-top -n 1 -i 0.1) != *" H "* ]]
}

test_top_follows_a_device_that_comes_back() {
	dualpi2-top -i 0.2 d0 >"$work/top" &
	until grep -qs "no dualpi2" "$work/top"; do sleep 0.1; done
	new_link
	tc qdisc add dev d0 root dualpi2
	sleep 2
	kill $!
	grep -q "^d0 *root *L" "$work/top" || fail "$(<"$work/top")"
}

test_a_histogram_turned_on_later_counts_only_what_it_saw() {
	hold dualpi2 target 1000s beta 0.004
	send count=7
	sleep 1
	release
	change dualpi2 histogram 100ms
	capture dualpi2-testtool send d0 count=3
	dualpi2-top --prometheus d0 | sed -En 's/^dualpi2_delay_seconds_(.*)\{.*queue="c",?/\1 /p' >"$work/metrics"
	says 'bucket le="+Inf"} 3' cat "$work/metrics"
	says 'count } 3' cat "$work/metrics"
	awk '/sum/ && $3 < 0.3 { short = 1 } END { exit !short }' "$work/metrics" || fail "$(grep sum "$work/metrics")"
}

test_top_escapes_names_for_prometheus() {
	ip link set d0 down
	ip link set d0 name 'a"b\c' up
	tc qdisc add dev 'a"b\c' root handle 10: dualpi2
	dualpi2-testtool send 'a"b\c' count=3,ecn=ect1
	dualpi2-top --prometheus >"$work/metrics"
	ip link del d1
	says 'dualpi2_forwarded_packets_total{device="a\\\"b\\\\c",handle="10:",parent="root",queue="l"} 3' cat "$work/metrics"
}

require dualpi2-top
run_tests "$@"
