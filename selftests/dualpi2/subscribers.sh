#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A BNG from a list. d0 faces the subscribers, so what it sends is their download.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=selftests/classes.sh
. "$(dirname "$0")/../classes.sh"
# shellcheck source=selftests/bng.sh
. "$(dirname "$0")/../bng.sh"

state() { ip -br link | cut -d' ' -f1 && tc qdisc show && tc filter show dev d0 egress; }

test_addresses_are_found_both_ways_behind_any_tags_or_labels_and_in_pppoe_or_l2tp() {
	serve "$ANN" "$BOB"
	local encap family streams=()
	for encap in "" mpls vlan+mpls vlan qinq+vlan vlan+vlan pppoe vlan+pppoe qinq+vlan+pppoe l2tp vlan+l2tp-long; do
		for family in "" v6; do
			streams+=("$family,encap=$encap")
		done
	done
	send "${streams[@]/%/,host=99,to=1}" "${streams[@]/%/,host=1,to=20,count=2}" to=99 encap=arp
	sent d0 "- 2 ann 22 bob 44"
	upload "${streams[@]/%/,host=1,to=20}" "${streams[@]/%/,host=31,to=99,count=3}" host=32
	sent ifb-d0 "- 1 ann 22 bob 66"
}

# Crafted tags are all 5, and sessions 1. They count before the address.
test_tags_and_sessions_are_found_both_ways() {
	serve "$ANN" one,9,9,,,5 two,9,9,,,5,5 ppp,9,9,,,,,1 other,9,9,,,6,5
	local streams=("encap=vlan" "encap=qinq+vlan,count=2" "encap=vlan+vlan,v6" "encap=pppoe,count=2" "encap=vlan+pppoe,v6" "encap=qinq+vlan+pppoe-lcp" count=5)
	send "${streams[@]}"
	sent d0 "ann 5 one 1 ppp 4 two 3"
	upload "${streams[@]}"
	sent ifb-d0 "ann 5 one 1 ppp 4 two 3"
}

test_nobody_escapes_by_adding_tags_or_a_tunnel() {
	serve "$ANN" one,9,9,,,5 other,9,9,,,5,6 tunnel,9,9,203.0.113.1
	upload encap={vlan+vlan,qinq+vlan+vlan,vlan+vlan+vlan+vlan+vlan+vlan+vlan} encap=l2tp,count=2
	sent ifb-d0 "one 3 tunnel 2"
	serve "$ANN" two,9,9,,,5,5
	upload encap={vlan+vlan+vlan,qinq+vlan+vlan+vlan+vlan+vlan+vlan+vlan}
	sent ifb-d0 "two 2"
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
	sent d0 "ann 1 bob 1 two 1"
}

test_each_has_a_class_at_their_rate_with_a_limit_to_suit() {
	configure
	says "4 subscribers: 4 added, 0 changed, 0 removed" serve "$ANN" "$BOB,,,,gaming" c,0.5,0.1,203.0.113.1 d,40gbit,1,203.0.113.2
	has_classes d0 "limit "{"100p .* 500Kbit","1562p .* 50Mbit","3125p .* 100Mbit.* sparse","10000p .* 40Gbit"}
	tc_is_old || tc -j class show dev d0 | check '[[0.5, 100, "sparse"], [50, 1562, null], [100, 3125, "sparse"], [40000, 10000, "sparse"]]
		- map(select(.bandwidth) | [.bandwidth / 125000, .limit, .sparse]) == []'
	says "bandwidth 100Kbit" tc class show dev ifb-d0
	says "download: 4 subscribers and a default class" status
}

test_the_longest_prefix_wins_and_some_are_exempt_or_suspended() {
	configure 'exempt = ["198.51.100.64/26"]' 'default_rate = "8kbit"'
	serve "$BOB" inner,5,5,198.51.100.17 off,suspended,suspended,198.51.100.2
	send to=17 to=18,count=2 to=2,count=3 to=70,count=40
	sent d0 "- 40 bob 2 inner 1"
	(($(metric subscriber_drops_total '"off"') == 3))
}

test_the_default_class_keeps_routing_alive_beside_a_flood() {
	configure 'default_rate = "1mbit"'
	serve "$ANN"
	dualpi2-testtool send d0 --gap 1000 to=99,count=400000 &
	sleep 0.5
	says 198.51.100.99 dualpi2-top -n 1 -i 0.5 --first 0 d0
	dualpi2-testtool send d0 --gap 50000 to=98,dscp=48,size=80,count=20
	sleep 0.1
	has_classes d0 " 20 pkt \(dropped 0,.* 198.51.100.98 "
	kill $!
}

test_nobody_is_unshaped_when_the_driver_gives_queues_up() {
	require ethtool
	configure
	list && seq 4 | sed 's/.*/s&,0.8,1,198.51.100.&/' >>"$work/list.csv" && start
	ethtool -L d0 tx 1
	local began=${EPOCHREALTIME/./}
	capture dualpi2-testtool send d0 --mix --gap 500 to={1,2,3,4},count=500,size=986
	# Each may have 100 packets a second, and one of them a queue of as many.
	received "length > 300 and length < 4 * ($((${EPOCHREALTIME/./} - began)) / 1e4 + 10)"
	(($(metric subscriber_packets_total 'name="exempt"') > 200))
	unshare --mount sh -ec "mount -t sysfs none /sys; ! dualpi2-apply status d0 $work/d0.toml; dualpi2-apply start d0 $work/d0.toml"
	[[ $(dualpi2-top -p d0 | grep -oP '^dualpi2_base.*handle="\K[^"]*(?=.*subscriber="s)' | uniq -c | awk '{ print $1 }') == 4 ]]
}

test_a_bridge_passes_uploads_on_with_their_priority_untouched() {
	serve "$ANN"
	batch_ip "link add wan up type dummy" "link add name br0 up type bridge" "link set d0 master br0" "link set wan master br0"
	tc qdisc add dev wan root handle 1: prio bands 2 priomap 0 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1
	upload host=1,count=5
	sent ifb-d0 "ann 5"
	has_classes wan "prio 1:1 .* ([5-9]|[0-9]{2,}) pkt"
	batch_ip "link del br0" "link del wan"
}

test_the_classifier_goes_only_where_a_queue_can_be_chosen() {
	batch "qdisc add dev d0 root handle 1: drr" "qdisc add dev d0 clsact" "filter add dev d0 egress dualpi2"
	refuses "Invalid argument" tc filter add dev d0 parent 1: dualpi2
}

test_a_device_with_one_queue_needs_no_mq() {
	new_link numtxqueues 1
	serve "$ANN"
	send count=2
	sent d0 "ann 2"
	[[ ! $(start --dry-run 2>/dev/null) ]]
}

# Each transmit queue's number of subscribers, from the fewest up.
spread() { dualpi2-top -p d0 | grep -oP '^dualpi2_forwarded_packets_total.*handle="\K[^"]*(?=.*subscriber="s.*queue="l")' | sort | uniq -c | awk '{ print $1 }' | sort -n | xargs; }

test_what_is_below_a_top_node_is_spread_whether_or_not_that_is_virtual() {
	local rows ports top
	mapfile -t rows < <(seq 12 | awk '{ print "s" $1 ",500,100,198.51.100." $1 ",,,,,,,pon" $1 % 4 }')
	ports="$(node pon0 900), $(node pon1 900), $(node pon2 900), $(node pon3 900)"
	for top in "\"core\": {\"virtual\": true, \"children\": {$ports}}" "$(node core 2000 "$ports")"; do
		dualpi2-apply stop d0
		network "$top" "$LOSSLESS"
		serve "${rows[@]}"
		[[ $(spread) == "3 3 3 3" ]]
		says 'load: 25% 25% 25% 25% on 4 transmit queues, going by the rates; on all of them: "core"' status
		says 'load: 25% 25% 25% 25% on 4' dualpi2-apply check "$work/d0.toml"
	done
	subscriber set guest --down 5 --up 5 --address 198.51.100.99 --parent core
	send to={1,2,3,4,99},size=986
	drained
	(($(metric node_forwarded_bytes_total 'node="core".*"down"') == 5000))
	(($(metric node_children 'node="core".*"down"') == 5))
	(($(metric node_limit_bytes_per_second 'node="core".*"down"') == 250000000))
	network "$(node core 4000 "$ports")" "$LOSSLESS"
	subscriber remove guest && start
	[[ $(tc class show dev d0) != *spread* ]]
	subscriber set guest --down 5 --up 5 --address 198.51.100.99 --parent core
	(($(tc class show dev d0 | grep -c 'spread 1') == 4))
	network "$ports" "$LOSSLESS"
	says "0 added, 1 changed, 0 removed" start
}

test_a_spread_node_can_hand_that_to_one_above_or_below() {
	local rows rate
	mapfile -t rows < <(seq 8 | sed 's/.*/s&,50,50,198.51.100.&,,,,,,,mast/')
	for rate in 200 90 200; do
		network "$(node hill $rate "$(node mast 100)")"
		serve "${rows[@]}"
		says "This matches" status
		(($(tc class show dev d0 | grep -cE "bandwidth $((rate < 100 ? rate : 100))Mbit .*spread") == 4))
	done
}

test_a_reload_moves_branches_that_are_far_off_with_their_packets() {
	local rows
	mapfile -t rows < <(seq 8 | sed 's/.*/s&,0.8,1,198.51.100.&,,,,,,,n&/')
	network "$(for n in {1..7}; do echo "$(node "n$n" 9),"; done) $(node n8 9)" "$LOSSLESS"
	serve "${rows[@]}"
	[[ $(spread) == "2 2 2 2" ]]
	list "${rows[0]}" "${rows[4]}"
	network "$(node n1 9), $(node n5 9)" "$LOSSLESS"
	send to={1,5},size=986,count=20
	says "0 added, 1 changed, 6 removed" start --force
	[[ $(spread) == "1 1" ]]
	drained
	dualpi2-apply account --once d0
	has s1 '.bytes_down == 20000' && has s5 '.bytes_down == 20000'
}

# held_after_a_flood: the megabytes that wait when each of 200 subscribers has been sent 60 kB.
held_after_a_flood() {
	dualpi2-apply stop d0
	start >/dev/null
	# shellcheck disable=SC2046
	dualpi2-testtool send d0 --mix $(seq -f to=%g,count=40,size=1486 200)
	tc -s -j qdisc show dev d0 | jq 'map(select(.kind == "dualpi2_tree").backlog) | add / 1e6'
}

test_a_flood_over_many_subscribers_is_bounded_for_their_node_and_for_the_machine() {
	new_link numtxqueues 1
	list && seq 200 | sed 's/.*/s&,300,50,198.51.100.&,,,,,,,mast/' >>"$work/list.csv"
	network "$(node mast 0.1)" "$LOSSLESS"
	held_after_a_flood | check '. > 1.5 and . < 4.2'
	network "$(node mast 0.1)" "$LOSSLESS" 'network_options = "memlimit 1000000"'
	held_after_a_flood | check '. > 0.25 and . < 1'
	network "$(node mast 0.1)" "$LOSSLESS" 'queue_memory = "2 MB"'
	held_after_a_flood | check '. > 0.25 and . < 1'
	says "queue_memory 2MB" dualpi2-apply check "$work/d0.toml"
	network "$(node mast 0.2)" "$LOSSLESS" 'queue_memory = "2MiB"'
	says "0 removed; nodes or settings changed" start
	configure 'network_options = "memlimit 8"'
	refuses "a memlimit is in bytes" start
	configure 'queue_memory = "512"'
	refuses 'line 4: queue_memory: "512" is not a size of 1MB or more' start
	configure 'queue_memory = 512'
	refuses 'line 4: queue_memory: "512" is not a size of 1MB or more, such as "512MB"' start
}

test_a_reload_changes_only_the_difference() {
	serve "$ANN" "${BOB/50,/8kbit,}" gone,5,5,203.0.113.1 moves,5,5,"198.51.100.7 198.51.100.8"
	send to=1,count=3 to=17,count=20 to=7
	list new,5,5,198.51.100.8 "${BOB/50,/9kbit,}" "$ANN" moves,5,5,198.51.100.7
	start --dry-run | grep ' down$' | sed -E 's/class [0-9a-f:]+/class/' | diff - <(cat <<-END
		give "new" 5Mbit down
		give "bob" 9Kbit down
		find "new" by 198.51.100.8, down
		stop looking for 203.0.113.1, down
		delete the class, down
	END
	)
	refuses "this differs from" status
	says "1 added, 1 changed, 1 removed" start
	[[ ! $(start --dry-run 2>/dev/null) ]]
	serve new,5,5,198.51.100.8 "$BOB" "$ANN" moves,5,5,198.51.100.7
	send to=8,count=2
	drained
	sent d0 "ann 3 bob 20 moves 1 new 2"
}

test_those_who_stay_lose_nothing_through_random_reloads() { dualpi2-testtool stress subscribers --rounds 12 --seconds 15; }
test_random_edits_of_classes() { dualpi2-testtool stress classes --rounds 6 --seconds 6; }

test_bad_rows_can_be_skipped_and_the_last_good_list_serves_at_boot() {
	configure 'on_mistake = "skip"' "$LOSSLESS"
	serve "$ANN" "$BOB"
	says "1 added, 0 changed, 0 removed; 2 bad rows left out" serve "$ANN" "${BOB/50/fast}" new,5,5,203.0.113.1 odd,5,5,nowhere
	dualpi2-apply stop d0
	echo junk >"$work/list.csv"
	ends_with 3 "The last good list is used instead" start
	send to=17
	sent d0 "bob 1"
	ends_with 1 "no row has the headings" start
}

test_a_first_list_with_a_bad_row_serves_the_others() {
	ends_with 3 "line 3: down:" serve "$ANN" "${BOB/50/fast}"
	send count=1
	sent d0 "ann 1"
	refuses "line 3: down:" status
}

test_a_list_that_was_cut_short_is_refused() {
	local rows
	mapfile -t rows < <(seq 40 | sed 's/.*/s&,5,5,198.51.100.&/')
	serve "${rows[@]}"
	says "8 removed" serve "${rows[@]:0:32}"
	ends_with 1 "would remove 7 of 32 subscribers" serve "${rows[@]:0:25}"
	ends_with 1 "would remove 32 of 32 subscribers" serve "${rows[@]%,*}"
	reboot
	ends_with 3 "would remove 29 of 32 subscribers" serve "${rows[@]:0:3}"
	send to=32
	sent d0 "s32 1"
	refuses "would remove 29 of 32 subscribers" status
	says "29 removed" start --force
	says "1 removed" serve "${rows[@]:0:2}"
	configure 'max_removals = "20%"'
	refuses "would remove 1 of 2 subscribers" serve "${rows[0]}"
}

test_a_root_that_someone_replaced_is_repaired() {
	serve "$ANN"
	batch "qdisc replace dev d0 root handle 7: pfifo" "qdisc replace dev ifb-d0 root handle 7: dualpi2"
	refuses "pfifo 7: has replaced our root qdisc on d0" status
	start
	send count=1 && upload count=2
	sent d0 "ann 1" && sent ifb-d0 "ann 2"
}

test_one_subscriber_is_set_and_removed_and_a_reload_leaves_them_alone() {
	serve "$ANN" "$BOB"
	subscriber set guest --down 5 --up 1 --address 198.51.100.18
	subscriber set ann --down 7
	subscriber remove bob
	says "0 added, 0 changed, 0 removed" start
	send to=1 to=17,count=2 to=18,count=3
	sent d0 "- 2 ann 1 guest 3"
	says "bandwidth 7Mbit" tc class show dev d0
	subscriber reset bob && subscriber remove guest
	send to=18
	sent d0 "- 2 ann 1 bob 1"
	refuses "needs a rate" subscriber set nobody --address 203.0.113.9
}

test_likely_slips_are_named() {
	configure 'exempt = ["192.0.2.1"]'
	says '192.0.2.1 of "ann" is exempt' serve "$ANN" "$BOB"
	refuses '"anne" is new' subscriber set anne --down suspended --up suspended
	says 'there is no subscriber "anne"' subscriber reset anne
	says '"bob" takes 198.51.100.1 from "ann"' subscriber set bob --down 7 --address 198.51.100.1
	says '"bob" has a new rate in the list, but keeps' serve "$ANN" "${BOB/50,/suspended,}"
	says '"bob" has left the list, but keeps' serve "$ANN"
	network "$(node mast 9)"
	says 'below no node: 1, the first "ann"' start
}

test_a_skipped_duplicate_leaves_each_address_with_its_holder() {
	configure 'on_mistake = "skip"' "$LOSSLESS"
	serve a,5,5,198.51.100.1 c,5,5,198.51.100.3 d,5,5,198.51.100.4
	says "2 bad rows left out" serve a,5,5,198.51.100.4 new,5,5,198.51.100.3 c,5,5,198.51.100.3 d,5,5,198.51.100.4
	send to={1,3,4}
	sent d0 "a 1 c 1 d 1"
}

# The run is killed as it makes its nth request that changes something.
start_and_die() {
	python3 - "$1" dualpi2-apply start d0 "$work/d0.toml" --force <<-END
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
		[[ $(start --dry-run --force) ]] || fail "it was not cut short after $steps steps"
		send to=1
		start --force
		says "download: 31 subscribers" status
	done
	sent d0 "ann 6"
}

test_a_change_of_one_subscriber_takes_back_what_a_killed_run_left() {
	local rows
	serve "$ANN"
	mapfile -t rows < <(seq 30 | sed 's/.*/s&,5,5,203.0.113.&/')
	list "$ANN" "${rows[@]}"
	start_and_die 5
	list "$ANN"
	refuses "this differs from" status
	subscriber set ann --down 7
	says "download: 1 subscribers" status
}

test_mistakes_and_obstacles_change_nothing_and_stop_leaves_nothing() {
	state >"$work/bare"
	serve "$ANN"
	state >"$work/before"
	refuses "line 3: 198.51.100.16/28 is on line 2 too" serve "$BOB" z,1,1,198.51.100.16/28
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
	configure 'options = "histogram 100ms"'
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

test_a_brief_scrape_has_eight_series_for_each_subscriber() {
	many
	(($(dualpi2-top -p --brief | grep -c 'subscriber="[0-9]') == 8 * count))
}

test_a_scrape_during_a_reload_repeats_no_series() {
	many
	network "$(node a 9), $(node b 9)"
	local parent
	for parent in a b a; do
		sed -i -E "2,\$s/(::.48).*/\1,,,,,,$parent/" "$work/list.csv"
		start &
		dualpi2-top -p d0 | grep -v '^#' | cut -d' ' -f1 | sort >"$work/series"
		wait $!
		[[ ! $(uniq -d "$work/series") ]]
		(($(wc -l <"$work/series") > count))
	done
}

require dualpi2-apply dualpi2-top python3
run_tests "$@" 3>&1
