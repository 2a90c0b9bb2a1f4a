#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A BNG from a list. d0 faces the subscribers, so what it sends is their download.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

before_each() {
	dualpi2-apply stop d0
	new_link numtxqueues 4
	# The tests count packets, and a burst that queues at a subscriber's rate could lose one to the AQM.
	configure "overflow target 1000s beta 0.004"
}

configure() { printf '%s\n' 'version = 1' 'subscribers = "list.csv"' 'plans.gaming = "sparse"' ${1:+"options = \"$1\""} >"$work/d0.toml"; }
list() { printf '%s\n' "id,down,up,ipv4,ipv6,vlan,inner vlan,pppoe,plan,name" "$@" >"$work/list.csv"; }
start() { dualpi2-apply start d0 "$work/d0.toml" "$@"; }
serve() { list "$@" && start; }
upload() { capture dualpi2-testtool send d1 "$@"; }
state() { ip -br link | cut -d' ' -f1 && tc qdisc show && tc filter show dev d0 egress; }

# Crafted frames go from 192.0.2.HOST to 198.51.100.TO, or between the same ends of 2001:db8::.
ANN="ann,100,20,198.51.100.1 192.0.2.1,2001:db8::1"
BOB="bob,50,10,198.51.100.16/28 192.0.2.16/28,2001:db8::10/124"

# sent DEVICE TEXT: these subscribers have sent these numbers of packets. The default class is "-".
sent() {
	local shown
	for _ in {1..20}; do
		shown=$(dualpi2-top -p "$1" | awk -F'"' '/^dualpi2_forwarded_packets/ { sub("} ", "", $NF); sum[$8 == "" ? "-" : $8] += $NF }
			END { for (id in sum) if (sum[id]) print id, sum[id] }' | sort | xargs)
		[[ $shown != "$2" ]] || return 0
		sleep 0.1
	done
	fail "$1 has not sent: $2" "but: $shown"
}

# Older kernels cannot see through two tags in a download, which then goes to the default class.
sees_stacked_tags() { printf '%s\n' 6.12 "$(uname -r)" | sort -VC; }

test_addresses_are_found_both_ways_behind_any_tags_and_in_pppoe() {
	serve "$ANN" "$BOB"
	local encap family streams=()
	for encap in "" vlan qinq+vlan vlan+vlan pppoe vlan+pppoe qinq+vlan+pppoe; do
		for family in "" v6; do
			streams+=("$family,encap=$encap")
		done
	done
	send "${streams[@]/%/,host=99,to=1}" "${streams[@]/%/,host=1,to=20,count=2}" to=99 encap=arp
	if sees_stacked_tags; then sent d0 "- 2 ann 14 bob 28"; else sent d0 "- 20 ann 8 bob 16"; fi
	upload "${streams[@]/%/,host=1,to=20}" "${streams[@]/%/,host=31,to=99,count=3}" host=32
	sent ifb-d0 "- 1 ann 14 bob 42"
}

# Crafted tags are all 5, and sessions 1. They count before the address.
test_tags_and_sessions_are_found_both_ways() {
	serve "$ANN" one,9,9,,,5 two,9,9,,,5,5 ppp,9,9,,,,,1 other,9,9,,,6,5
	local streams=("encap=vlan" "encap=qinq+vlan,count=2" "encap=vlan+vlan,v6" "encap=pppoe,count=2" "encap=vlan+pppoe,v6" "encap=qinq+vlan+pppoe-lcp" count=5)
	send "${streams[@]}"
	if sees_stacked_tags; then sent d0 "ann 5 one 1 ppp 4 two 3"; else says "before Linux 6.12" start; fi
	upload "${streams[@]}"
	sent ifb-d0 "ann 5 one 1 ppp 4 two 3"
}

test_the_kernels_own_vlan_devices_are_seen_through() {
	serve "$ANN" "$BOB" two,9,9,,,8,9
	batch_ip "link add v link d0 up arp off type vlan id 7" "link add vv link v up arp off type vlan id 9" \
		"link add w link d0 up type vlan id 8 protocol 802.1ad" "link add ww link w up arp off type vlan id 9" \
		"address add 203.0.113.1 dev v" "route add 198.51.100.1 dev v" "route add 198.51.100.17 dev vv" "route add 198.51.100.99 dev ww"
	local to
	for to in 1 17 99; do
		echo >"/dev/udp/198.51.100.$to/9"
	done
	if sees_stacked_tags; then sent d0 "ann 1 bob 1 two 1"; else sent d0 "- 2 ann 1"; fi
}

test_each_has_a_class_at_their_rate_and_a_leaf_to_suit_on_their_own_queue() {
	configure
	serve "$ANN" "$BOB,,,,gaming" c,0.5,0.1,203.0.113.1 d,40gbit,1,203.0.113.2
	tc -j qdisc show dev d0 | check '(map(select(.kind == "htb")) | length == 4) and (map(select(.kind == "dualpi2"))
		| (map(.parent | split(":")[0]) | unique | length == 4) and (map([.options.limit, .options.sparse]) | sort)
		== [[100, null], [1562, "sparse"], [3125, null], [10000, null], [10000, null]])'
	[[ $(tc class show dev d0 | grep -oP 'ceil \K\S+' | sort | xargs) == "100Mbit 1Gbit 40Gbit 500Kbit 50Mbit" ]] || fail "$(tc class show dev d0)"
	says "rate 100Kbit ceil 100Kbit" tc class show dev ifb-d0
	says "download: 4 subscribers and a default class" dualpi2-apply status d0 "$work/d0.toml"
}

test_a_device_with_one_queue_needs_no_mq() {
	new_link numtxqueues 1
	serve "$ANN"
	send count=2
	sent d0 "ann 2"
	[[ ! $(start --dry-run) ]]
}

test_a_reload_changes_only_the_difference() {
	serve "$ANN" "${BOB/50,/8kbit,}" gone,5,5,203.0.113.1 moves,5,5,"198.51.100.7 198.51.100.8"
	send to=1,count=3 to=17,count=20 to=7
	list new,5,5,198.51.100.8 "${BOB/50,/9kbit,}" "$ANN" moves,5,5,198.51.100.7
	start --dry-run | grep ', down$\| down$' | sed -E 's/class [0-9a-f:]+/class/' | diff - <(cat <<-END
		stop looking for 203.0.113.1, down
		delete the class, down
		give "new" 5Mbit down
		give "new" dualpi2 limit 156 overflow target 1000s beta 0.004, down
		find "new" by 198.51.100.8, down
		give "bob" 9Kbit down
	END
	)
	refuses "this differs from" dualpi2-apply status d0 "$work/d0.toml"
	start
	[[ ! $(start --dry-run) ]]
	tc -s -j qdisc show dev d0 | check 'map(select(.kind == "dualpi2" and .qlen > 0)) | length == 1 and .[0].drops == 0 and .[0]."pkts-in-c" == 20'
	serve new,5,5,198.51.100.8 "$BOB" "$ANN" moves,5,5,198.51.100.7
	send to=8,count=2
	drained
	sent d0 "ann 3 bob 20 moves 1 new 2"
}

# The run is killed as it makes its nth request that changes something.
start_and_die() {
	python3 - "$1" dualpi2-apply start d0 "$work/d0.toml" <<-END
		import os, socket, subprocess, sys
		events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
		events.bind((0, 8))
		events.settimeout(2)
		run = subprocess.Popen(["nice", "-19", *sys.argv[2:]])
		os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
		try:
		    for _ in range(int(sys.argv[1])):
		        events.recv(1)
		finally:
		    run.kill()
		    run.wait()
	END
}

test_a_run_that_was_killed_is_finished_by_the_next() {
	local steps rows=()
	serve "$ANN"
	for steps in 1 2 3 5 40 130; do
		mapfile -t rows < <(seq -f "$steps-%g,5,5,203.0.113.@" 30 | awk '{ sub("@", NR); print }')
		list "$ANN" "${rows[@]}"
		start_and_die $steps
		[[ $(start --dry-run) ]] || fail "it was not cut short after $steps steps"
		send to=1
		start
		says "download: 31 subscribers" dualpi2-apply status d0 "$work/d0.toml"
	done
	sent d0 "ann 6"
}

test_mistakes_and_obstacles_change_nothing_and_stop_leaves_nothing() {
	state >"$work/bare"
	serve "$ANN"
	state >"$work/before"
	refuses "line 3: 198.51.100.17 overlaps 198.51.100.16/28 on line 2" serve "$BOB" z,1,1,198.51.100.17
	printf 'version = 1\nupload = "bandwidth 1mbit"' >"$work/line.toml"
	refuses "d0 serves subscribers now" dualpi2-apply start d0 "$work/line.toml"
	tc filter add dev d0 egress pref 7 matchall action pass
	refuses "takes every packet before ours could; remove it with \`tc filter del dev d0 egress pref 7" serve "$BOB"
	tc filter del dev d0 egress pref 7
	state | diff "$work/before" -
	dualpi2-apply stop d0
	state | diff "$work/bare" -
}

test_top_names_the_worst_subscribers() {
	configure
	serve "$ANN,,,,,\"Ann \"\"A\"\"\"" "${BOB/50,/80kbit,},,,,,Bob"
	dualpi2-testtool send d0 --mix --gap 3000 to=1,count=1000 to=17,count=1000,size=200 &
	says 'ann Ann "A" L' dualpi2-top -n 1 --first 1 d0
	says "bob Bob" dualpi2-top -n 1 --first 1 --sort delay d0
	says "bob Bob" dualpi2-top -n 1 --first 1 --sort loss d0
	kill $!
	says 'subscriber="ann",name="Ann \"A\"",direction="up"' dualpi2-top -p ifb-d0
}

# SUBSCRIBERS=50000 tries it at full size.
many() {
	count=${SUBSCRIBERS:-200}
	# The kernel walks all of an HTB's classes for each new one.
	new_link numtxqueues $((count / 500 + 4))
	configure "histogram 100ms"
	list
	awk -v count="$count" 'BEGIN { for (n = 0; n < count; n++) printf "%d,5,5,,2001:db8:%x::/48\n", n, n }' >>"$work/list.csv"
	start
}

peak_kib() { python3 -c 'import os, sys; print(os.wait4(os.posix_spawnp("sh", ["sh", "-c", sys.argv[1]], os.environ), 0)[2].ru_maxrss)' "exec $* >/dev/null"; }

test_a_plan_takes_under_8_kb_a_subscriber() {
	list
	seq 5000 | awk '{ printf "%d,5,5,,2001:db8:%x::/48\n", $1, $1 }' >>"$work/list.csv"
	local kib
	kib=$(peak_kib dualpi2-apply start d0 "$work/d0.toml" --dry-run)
	echo "# 5000 subscribers take $kib KiB" >&3
	((kib > 5000 && kib < 5000 * 8))
}

test_a_scrape_takes_under_2_kb_a_leaf() {
	many
	local kib
	kib=$(peak_kib dualpi2-top -p d0)
	echo "# $count leaves take $kib KiB" >&3
	((kib < 16000 + count * 16 / 10))
}

# The kernel resumes a dump by counting, so a qdisc that is added meanwhile makes it repeat another.
test_a_scrape_during_churn_repeats_no_series() {
	many
	local htb
	htb=$(tc -j qdisc show dev d0 | jq -r 'map(select(.kind == "htb"))[0].handle')
	printf '%x\n' {65000..65300} | awk -v htb="$htb" '{ class = "dev d0 classid " htb $1; removals = removals "class del " class "\n"
		print "class add " class " htb rate 1mbit quantum 1514\nqdisc add dev d0 parent " htb $1 " handle " $1 ": dualpi2" }
		END { printf "%s", removals }' >"$work/churn"
	for _ in {1..3}; do
		tc -batch "$work/churn" &
		dualpi2-top -p d0 | grep '^dualpi2_base' | cut -d' ' -f1 | sort >"$work/series"
		wait $!
		[[ ! $(uniq -d "$work/series") ]]
		(($(wc -l <"$work/series") > count / 2))
	done
}

require dualpi2-apply dualpi2-top python3
run_tests "$@" 3>&1
