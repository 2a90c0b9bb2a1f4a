#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: run.sh MODULE SECONDS
#
# Dumps under RCU, while packets pass and the qdisc is changed, reset and replaced. The kernel's checkers judge.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
module=$1 seconds=$2

test_dumps_need_no_rtnl_and_do_not_sleep() {
	new_link numtxqueues 1
	tc qdisc add dev d0 root dualpi2
	while :; do send count=50,ports=20 count=50,ecn=ect1 || true; done 2>/dev/null &
	while :; do
		batch "qdisc replace dev d0 root handle 1: dualpi2 bandwidth 1mbit gateway histogram 10ms" "qdisc change dev d0 root dualpi2 no_sparse qprot" \
			"qdisc replace dev d0 root handle 2: csaqm edge" "qdisc replace dev d0 root handle 3: dualpi2_tree bandwidth 1mbit" \
			"class add dev d0 parent 3: classid 3:1 dualpi2_tree bandwidth 1mbit" "class add dev d0 parent 3:1 classid 3:2 dualpi2_tree sparse" \
			"qdisc replace dev d0 root handle 4: dualpi2 bandwidth 1mbit diffserv4 sparse"
		batch_ip "link set d0 down" "link set d0 up"
	done &
	local end=$((SECONDS + seconds)) rounds=0
	while ((SECONDS < end || rounds == 0)); do
		# It fails if it met no qdisc of ours with a class.
		if insmod "$module"; then
			rmmod rcu_dumps
			((++rounds))
		fi
		((SECONDS < end + 120)) || fail "nothing could be dumped"
	done
	echo "# $rounds rounds of dumps" >&3
}

run_tests "${@:3}" 3>&1
