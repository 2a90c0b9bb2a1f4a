#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The rates of a BNG's nodes, which a late timer would spoil, and its memory, which depends on the kernel.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/bng.sh
. "$(dirname "$0")/../bng.sh"

load_ours
# near VALUE WANTED: within 3%.
near() { ((100 * $1 > 97 * $2 && 100 * $1 < 103 * $2)) || fail "$1 is not near $2"; }

# flood HOST...: each is sent 3 Mb/s. Rates are then measured for 3 s.
flood() {
	dualpi2-testtool send d0 --mix --gap $((2666 / $#)) "${@/#/count=20000,size=986,to=}" &
	sleep "${settling:-2}"
	dualpi2-top -n 1 -i 3 d0 >"$work/top"
	kill $!
}
# gets WHO KBIT...
gets() {
	while (($#)); do
		near "$(awk -v who="$1" '$1 == "d0" && $2 == who && $3 ~ /[NC]/ { print $4 * 1000 }' "$work/top")" "$2"
		shift 2
	done
}

test_nodes_hold_their_rates_and_subscribers_their_shares_at_any_depth() {
	local queues
	for queues in 1 4; do
		dualpi2-apply stop d0 && new_link numtxqueues $queues
		network "$(node site 3 "$(node ap 2), $(node other 9)")"
		serve a,9,9,198.51.100.1,,,,,,,ap,1 b,9,9,198.51.100.2,,,,,,,ap c,9,9,198.51.100.3,,,,,,,other
		# The site's 3 Mb/s are 1 for sure and two thirds each, but the access point has only 2.
		flood 1 2 3
		gets site 3000 ap 2000 a 1500 b 500 c 1000
		[[ $(awk '$1 == "d0" && $3 == "N" { print $2 }' "$work/top" | xargs) == "site ap other" ]]
		(($(metric node_limit_bytes_per_second 'node="ap",direction="up"') == 250000))
	done
}

# rows NODE FIRST LAST [LEAST]
rows() { seq "$2" "$3" | sed "s/.*/$1&,2.5,1,198.51.100.&,,,,,,,$1,${4-}/"; }
# shellcheck disable=SC2046
test_idle_subscribers_claim_nothing_and_busy_neighbours_cost_no_more_than_strangers() {
	network "$(node uplink 2 "$(node a 5), $(node b 5)")"
	serve $(rows a 11 11 1) $(rows b 21 70 0.1)
	flood 11 21
	gets a11 1450 b21 550
	list $(rows a 11 14) $(rows b 21 61) && start --force
	flood 11 12 13 14 21
	gets a11 400 a14 400 b21 400
}

test_shares_can_go_by_plan() {
	network "$(node ap 2)" 'share = "plan"'
	serve a,30,9,198.51.100.1,,,,,,,ap b,10,9,198.51.100.2,,,,,,,ap,0.4
	flood 1 2
	gets a 1200 b 800
}

test_an_edit_skews_no_share() {
	new_link numtxqueues 1
	network "$(node ap 2)"
	serve a,4,4,198.51.100.1,,,,,,,ap,0.2 b,4,4,198.51.100.2,,,,,,,ap
	dualpi2-testtool send d0 --gap 2666 count=20000,size=986,to=1 &
	sleep 1
	subscriber set a --down 4.1
	settling=0.1 flood 2
	gets b 900
}

# Two frames take 0.6 ms.
test_a_game_waits_as_little_beside_l4s_neighbours_as_beside_classic_ones() {
	local sender
	for sender in cubic prague; do
		lab --rate 40mbit --rtt 20ms --duration 5s --qdisc access-point --flow $sender,count=10 --flow udp,rate=100kbit,size=160,gaps=poisson
		runs 'run | traffic("udp").mean_ms < 0.6 and loss("udp") == 0 and .utilisation > 0.97'
	done
}

test_a_call_is_kept_from_its_households_downloads_unless_that_is_flowblind() {
	lab --rate 5mbit --rtt 20ms --qdisc subscribers --qdisc "subscribers flowblind" --flow cubic,connections=4,host=1 --flow udp,rate=80kbit,size=160,host=1
	runs 'run("subscribers") | traffic("udp").mean_ms < 2.4 and loss("udp") == 0'
	runs 'run("subscribers flowblind") | traffic("udp").mean_ms > 10'
}

# The first of each queue's subscribers brings its pool of flow queues, and so is left out.
test_an_idle_subscriber_takes_under_4_kb() {
	local count rows before bytes=0
	configure
	for count in 16 2016; do
		mapfile -t rows < <(seq $count | awk '{ printf "%d,100,20,100.64.%d.%d,2001:db8:%x::/64\n", $1, $1 / 256, $1 % 256, $1 }')
		serve "${rows[@]}"
		sleep 5
		before=$bytes bytes=$(awk '/^kmalloc-cg/ { sum += $2 * $4 } END { print sum }' /proc/slabinfo)
	done
	((bytes > before && bytes - before < 2000 * 4000)) || fail "each takes $(((bytes - before) / 2000)) bytes"
}

test_a_random_tree_keeps_shares_and_least_rates_and_spares_its_bystanders() {
	dualpi2-lab --here --fresh --out "$work" --trees 1 --seed 1
	check '.summary | all(.one_queue, .four_queues; .share + .least + .quiet_loss + .quiet_wait + .overrun == 0)' <"$work/trees.json"
}

run_tests "$@"
