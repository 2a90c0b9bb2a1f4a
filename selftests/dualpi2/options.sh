#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Setting and showing options, and where the qdisc can be put.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

shown() { tc qdisc show dev d0 | sed -n 's/^qdisc [a-z0-9]* 10: .* \(limit [0-9]*p \)/\1/p'; }

# RFC 9332 2.5.1: k = 2 is recommended.
test_the_defaults_are_mainlines() {
	tc qdisc add dev d0 root handle 10: dualpi2
	[[ $(shown) == "limit 10000p memlimit 30280000B target 15ms tupdate 16ms alpha 0.160156 beta 3.199219 \
step_thresh 1ms min_qlen_step 0p coupling_factor 2 drop_on_overload drop_dequeue classic_protection 10% l4s_ect split_gso " ]] ||
		fail "$(shown)"
}

test_what_is_shown_can_be_fed_back_and_an_empty_change_is_none() {
	local line before
	for line in "dualpi2 max_rtt 300ms" "dualpi2 alpha 0.25 beta 7 step_thresh 3p overflow no_split_gso any_ect" \
		"dualpi2 bandwidth 50mbit pppoe-ptm ingress qprot nqb wifi coupling_factor 1.19 histogram 80ms l_drop 40% scheduler tshift" \
		"dualpi2 single_queue aqm curvy_red curviness 2 no_l4s" "csaqm edge per dst tvf 6 1kbit:500,1gbit:1 class 6 capacity 1gbit" \
		"pvpie noecn default_value 5" "pvmark flows 77"; do
		tc qdisc del dev d0 root 2>/dev/null || true
		batch "qdisc add dev d0 root handle 10: $line"
		before=$(shown)
		batch "qdisc change dev d0 root ${line%% *} $before" "qdisc change dev d0 root ${line%% *}"
		[[ $before && $(shown) == "$before" ]] || fail "$before" "became" "$(shown)"
	done
}

test_the_kernel_refuses_by_name_and_changes_nothing() {
	batch "qdisc add dev d0 root handle 10: dualpi2 bandwidth 8kbit target 1000s beta 0.004"
	send count=20,size=1500
	local before attribute message
	before=$(shown)
	while read -r attribute message; do
		# The valid limit of one packet comes first, and must not take effect.
		# shellcheck disable=SC2086
		refuses "dualpi2: $message" dualpi2-testtool change d0 dualpi2 1=4:1 ${attribute//+/ }
	done <<-END
		2=4:0 memlimit must be 1 to 4294967295 bytes
		3=2:5 target must be 4 bytes long
		4=4:4294968 tupdate must be 1 to 4294967 us
		5=4:2147483648 alpha must be 1 to 2147483647
		7=4:1+8=4:1 step_thresh is given both
		10=1:0 coupling_factor must be 1 to 255
		13=1:101 classic_protection must be 0 to 100%
		14=1:4 ecn_mask must be 1 to 3
		17=4:0 unknown attribute 17
		x3=4:5 tshift has no meaning with scheduler wrr
		x6=1:1+x9=4:3 red_smoothing must be a power of two
		x18=8:999 bandwidth must be at least 8kbit
	END
	[[ $(shown) == "$before" ]]
	stats '.drops == 0 and .qlen + .packets == 20'
}

test_the_plug_in_names_the_option_and_what_it_accepts() {
	refuses '"classic_protection" takes a percentage from 0% to 100%, not "101"' tc qdisc add dev d0 root dualpi2 classic_protection 101
	refuses 'Usage: ... dualpi2' tc qdisc add dev d0 root dualpi2 help
}

test_a_failed_creation_leaves_nothing() {
	refuses "ramp has no meaning with single_queue" tc qdisc add dev d0 root dualpi2 bandwidth 1mbit single_queue ramp 1ms
	refuses "threshold must not exceed max_delay" tc qdisc add dev d0 root csaqm edge threshold 1s
	tc -j qdisc show dev d0 | check 'map(.kind) == ["noqueue"]'
}

test_under_mq() {
	new_link numtxqueues 2
	batch "qdisc add dev d0 root handle 1: mq" "qdisc add dev d0 parent 1:1 dualpi2" "qdisc add dev d0 parent 1:2 dualpi2"
	send count=40,ports=40,ecn=ect1
	tc -s -j qdisc show dev d0 | check '.[0].packets == 40 and (map(."pkts-in-l" // 0) | add) == 40'
}

test_the_modules_have_aliases_for_autoloading() {
	says net-sch-dualpi2 modinfo -F alias sch_dualpi2
	says net-sch-pvpie modinfo -F alias sch_csaqm
}

test_an_idle_instance_arms_no_timer() {
	timers() { grep -cE '^ #[0-9]+:' /proc/timer_list; }
	local before queue
	before=$(timers)
	new_link numtxqueues 50
	tc qdisc add dev d0 root handle 1: mq
	for queue in {1..50}; do
		printf 'qdisc add dev d0 parent 1:%x dualpi2 tupdate 1us bandwidth 1gbit\n' "$queue"
	done | tc -batch -
	send count=200,ports=200
	drained
	(($(timers) < before + 10))
}

# offered LINE: what Tab offers at its end.
offered() {
	read -ra COMP_WORDS <<<"$1"
	[[ $1 != *" " ]] || COMP_WORDS+=("")
	# shellcheck disable=SC2034
	COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
	_dualpi2_tc tc
	echo "<${COMPREPLY[*]}>"
}

test_completion_comes_from_the_table_of_options() {
	local completion line="tc qdisc add dev d0 root"
	completion=$(dirname "$0")/../../tc/completion.bash
	[[ -e $completion ]] || skip "there is no completion beside the tests"
	# shellcheck source=/dev/null
	. "$completion"
	says "<max_flows max_rtt>" offered "$line dualpi2 max_"
	says "<no_split_gso no_sparse>" offered "$line dualpi2 no_sp"
	says "<wrr tshift strict>" offered "$line dualpi2 scheduler "
	says "<unlimited>" offered "$line dualpi2 bandwidth "
	says "<>" offered "$line dualpi2 target "
	says "<flow src dst>" offered "$line pvmark per "
}

run_tests "$@"
