# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# A test script defines functions named test_*, and calls run_tests. Each runs with `set -e`,
# after before_each if there is one, and its background jobs end with it.

KSFT_SKIP=4
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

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

fail() {
	printf '%s\n' "$@" >&2
	exit 1
}

skip() {
	echo "$*"
	exit $KSFT_SKIP
}

# It waits too, since a server that is still dying would hold its port against the next test.
# A test that sets its own EXIT trap calls this there.
end_jobs() {
	local pids
	mapfile -t pids <<<"$(jobs -p)"
	kill "${pids[@]}" 2>/dev/null || true
	wait "${pids[@]}" 2>/dev/null || true
}

# run_tests [NAME]...
run_tests() {
	local names=("$@") name number=0 counts=(0 0 0) status
	(($#)) || mapfile -t names < <(compgen -A function test_)
	printf 'TAP version 13\n1..%d\n' ${#names[@]}
	for name in "${names[@]}"; do
		! declare -F before_each >/dev/null || before_each
		(
			set -eE -o pipefail
			trap 'echo "line $LINENO failed: $BASH_COMMAND" >&2' ERR
			trap end_jobs EXIT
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

# check JQ_CONDITION [DEFINITIONS]: holds for the JSON on standard input.
#
# jq takes a missing key for less than any number, and anything for true of an empty list. So the
# lesser side of each comparison first meets some arithmetic, which refuses a null, and `all` wants
# something to look at.
check() {
	local json condition=$1 operator
	json=$(cat)
	for operator in '<' '<='; do condition=${condition//" $operator "/" - 0 $operator "}; done
	for operator in '>' '>='; do condition=${condition//" $operator "/" $operator 1 * "}; done
	jq -e "def all(items; test): [items | test] | length > 0 and (any(not) | not); def all(test): all(.[]; test); def all: all(.);
		${2-} $condition" <<<"$json" >/dev/null || fail "not true: $1" "of: ${json:0:2500}"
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
