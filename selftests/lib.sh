# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# A test script sources this, defines functions named test_*, and calls run_tests. Each function
# runs with `set -e`, on a new veth pair d0-d1 in the script's private network namespace.

KSFT_SKIP=4

skip_all() {
	printf 'TAP version 13\n1..0 # SKIP %s\n' "$*"
	exit $KSFT_SKIP
}

require() {
	local program
	for program; do
		command -v "$program" >/dev/null || skip_all "$program is not installed"
	done
}

if [[ ! ${IN_TEST_NAMESPACE-} ]]; then
	((EUID == 0)) || skip_all "this needs root"
	require ip tc jq unshare dualpi2-testtool
	IN_TEST_NAMESPACE=yes exec unshare --net "$0" "$@"
fi
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

fail() {
	printf '%s\n' "$@" >&2
	exit 1
}

skip() {
	echo "$*"
	exit $KSFT_SKIP
}

new_link() {
	ip -force -batch - <<-END 2>/dev/null || true
		link del d0
		link add d0 $* type veth peer d1
		link set d0 up
		link set d1 mtu 9000 up
	END
}

# run_tests [NAME]...
run_tests() {
	local names=("$@") name number=0 counts=(0 0 0) status
	(($#)) || mapfile -t names < <(compgen -A function test_)
	printf 'TAP version 13\n1..%d\n' ${#names[@]}
	for name in "${names[@]}"; do
		new_link
		(
			set -eE -o pipefail
			trap 'echo "line $LINENO failed: $BASH_COMMAND" >&2' ERR
			"$name"
		) >"$work/log" 2>&1
		status=$?
		name=${name#test_}
		name="$((++number)) ${name//_/ }"
		case $status in
		0) echo "ok $name" && ((++counts[0])) ;;
		"$KSFT_SKIP") echo "ok $name # SKIP $(<"$work/log")" && ((++counts[2])) ;;
		*) sed 's/^/# /' "$work/log" && echo "not ok $name" && ((++counts[1])) ;;
		esac
	done
	echo "# Totals: pass:${counts[0]} fail:${counts[1]} xfail:0 xpass:0 skip:${counts[2]} error:0"
	((counts[1] == 0)) || exit 1
	((counts[2] == 0)) || exit $KSFT_SKIP
}

batch() { printf '%s\n' "$@" | tc -batch -; }

# check JQ_CONDITION: holds for the JSON on standard input.
check() {
	local json
	json=$(cat)
	jq -e "$1" <<<"$json" >/dev/null || fail "not true: $1" "of: ${json:0:2500}"
}

# says TEXT COMMAND...: the command succeeds and prints this.
says() {
	local output
	output=$("${@:2}" 2>&1) || fail "failed: ${*:2}" "$output"
	[[ $output == *"$1"* ]] || fail "'${*:2}' did not say: $1" "but: $output"
}

# refuses TEXT COMMAND...: the command fails and prints this.
refuses() {
	local output
	! output=$("${@:2}" 2>&1) || fail "accepted: ${*:2}"
	[[ $output == *"$1"* ]] || fail "'${*:2}' did not say: $1" "but: $output"
}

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
		all(.valid) and ($1)" <"$work/received"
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
# shellcheck disable=SC2034
SATURATE="target 0 tupdate 1ms alpha 100000 beta 0.004"
