# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Gives each test a new veth pair d0-d1, in the script's private network namespace.

# shellcheck source=selftests/tap.sh
. "$(dirname "${BASH_SOURCE[0]}")/tap.sh"

if [[ ! ${IN_TEST_NAMESPACE-} ]]; then
	((EUID == 0)) || skip_all "this needs root"
	require ip tc jq unshare dualpi2-testtool
	rmdir "$work"
	IN_TEST_NAMESPACE=yes exec unshare --net "$0" "$@"
fi
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6

new_link() {
	ip -force -batch - <<-END 2>/dev/null || true
		link del d0
		link add d0 $* type veth peer d1
		link set d0 up
		link set d1 mtu 9000 up
	END
	# d0 came up with no carrier, and so drops what it is sent until the kernel's linkwatch worker has run.
	for _ in {1..250}; do
		[[ $(ip -brief link show d0) != *" UP "* ]] || return 0
		sleep 0.02
	done
	fail "d0 does not come up"
}

before_each() { new_link numrxqueues 1; }

# await_namespace PID: waits until it is in a network namespace of its own.
await_namespace() { while [[ $(readlink "/proc/$1/ns/net") == "$(readlink /proc/self/ns/net)" ]]; do sleep 0.02; done; }

batch() { printf '%s\n' "$@" | tc -batch -; }
batch_ip() { printf '%s\n' "$@" | ip -batch -; }

# The qdisc under test always has the handle 10:.
stats() { tc -s -j qdisc show dev "${dev:-d0}" | check "(.[] | select(.handle == \"10:\")) | $1"; }
change() { tc qdisc change dev d0 handle 10: "$@"; }
send() { dualpi2-testtool send d0 "$@"; }

# A packet in a plug stalls DRR, and so holds all that is below class 1:1 for as long as we like.
gate() {
	batch "qdisc add dev d0 root handle 1: drr" \
		"class add dev d0 parent 1: classid 1:1 drr quantum 100000" \
		"class add dev d0 parent 1: classid 1:2 drr" \
		"qdisc add dev d0 parent 1:2 handle 2: plug limit 10000" \
		"filter add dev d0 parent 1: matchall classid 1:1" "$@"
	send priority=1:2,cut=14
}

# hold QDISC...: puts the qdisc under test behind the gate.
hold() { gate "qdisc add dev d0 parent 1:1 handle 10: $*"; }

# capture COMMAND...: keeps what arrives, for `received`.
capture() { dualpi2-testtool capture d1 "$@" >"$work/received"; }
release() { capture tc qdisc change dev d0 handle 2: plug release_indefinite; }

# received JQ_CONDITION, where tag(N) is one stream's frames and marked counts those with CE.
received() {
	check "def tag(\$n): map(select(.tag == \$n)); def marked: map(select(.ecn == \"ce\")) | length;
		(any(.valid | not) | not) and ($1)" <"$work/received"
}

# Every level holds nothing, and counts nothing.
drained() {
	local condition='all(.qlen == 0 and .backlog == 0 and (."memory-used" // .queue."memory-used" // 0) == 0)'
	for _ in {1..50}; do
		! tc -s -j qdisc show dev d0 | jq -e "$condition" >/dev/null || return 0
		sleep 0.1
	done
	tc -s -j qdisc show dev d0 | check "$condition"
}

# Each level from the gate down counts these packets and bytes; the gate has one of its own.
counted() {
	tc -s -j qdisc show dev d0 | check "
		all(.[] | select(.handle == \"10:\" or .handle == \"3:\"); .qlen == $1 and .backlog == $2)
		and (.[] | select(.root) | .qlen == $1 + 1 and .backlog == $2 + 14)"
}

# With these, p' reaches its ceiling within milliseconds of a queue forming, and stays there.
# The target's floor would not let it: measured just as the gate opens, that is as long as the wait was.
# shellcheck disable=SC2034
SATURATE="target 0 no_target_floor tupdate 1ms alpha 100000 beta 0.004"
