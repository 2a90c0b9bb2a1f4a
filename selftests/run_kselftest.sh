#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs the kselftests on this kernel, as root, and prints TAP. A kernel warning fails a test.

usage() {
	cat <<-END
		Usage: ${0##*/} [-l] [-c COLLECTION]... [-t COLLECTION:TEST]... [-x PATTERN] [-s]
		  -l  list the tests
		  -c  run a collection: dualpi2, or traffic, which needs virtual time
		  -t  run one test
		  -x  leave out the tests whose names match, such as 'apply|check'
		  -s  count a skip as a failure
	END
	exit "$1"
}

cd "$(dirname "$0")" || exit
collection() {
	local file
	for file in "$1"/*.sh; do
		[[ ! -x $file ]] || echo "${file/\//:}"
	done
}

tests=() left_out='' list='' strict=''
while getopts lc:t:x:sh option; do
	case $option in
	l) list=yes ;;
	c)
		[[ -e $OPTARG/settings ]] || usage 1
		mapfile -t -O ${#tests[@]} tests < <(collection "$OPTARG")
		;;
	t) tests+=("$OPTARG") ;;
	x) left_out=$OPTARG ;;
	s) strict=yes ;;
	h) usage 0 ;;
	*) usage 1 ;;
	esac
done
((${#tests[@]})) || mapfile -t tests < <(collection dualpi2)
mapfile -t tests < <(printf '%s\n' "${tests[@]}" | grep -vE ":($left_out)\.sh$")
if ((${#tests[@]} == 0)); then
	echo "${0##*/}: -x '$left_out' leaves no test" >&2
	exit 1
elif [[ $list ]]; then
	printf '%s\n' "${tests[@]}"
	exit
fi

warnings() { dmesg 2>/dev/null | grep -cEf kernel-warnings; }

printf 'TAP version 13\n1..%d\n' ${#tests[@]}
number=0 failed=0
for test in "${tests[@]}"; do
	name="selftests: ${test/:/: }"
	limit=$(sed -n 's/^timeout=//p' "${test%:*}/settings")
	before=$(warnings)
	echo "# $name"
	timeout "$limit" "./${test/://}" 2>&1 | sed -u 's/^/# /'
	status=${PIPESTATUS[0]}
	((++number))
	if (($(warnings) > before)); then
		echo "not ok $number $name # the kernel warned"
	elif ((status == 0)); then
		echo "ok $number $name" && continue
	elif ((status == 4)) && [[ ! $strict ]]; then
		echo "ok $number $name # SKIP" && continue
	else
		echo "not ok $number $name # exit=$status"
	fi
	((++failed))
done
((failed == 0))
