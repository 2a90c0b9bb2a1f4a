#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Against the kernel's own netlink client, from the source in $DUALPI2_KERNEL_SOURCE.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

require python3
[[ -d ${DUALPI2_KERNEL_SOURCE-}/tools/net/ynl ]] || skip_all "DUALPI2_KERNEL_SOURCE is not a kernel's source"
[[ -d ${DUALPI2_YAML-} ]] || skip_all "DUALPI2_YAML has no python3-yaml"

test_the_kernels_ynl_client_works_from_our_specification() {
	local specification place
	specification=$(dirname "$0")/../../rust/uapi/dualpi2.yaml
	place="\"ifindex\": $(ip -j link show d0 | jq first.ifindex), \"parent\": 4294967295"
	ynl() { PYTHONPATH=$DUALPI2_YAML/usr/lib/python3/dist-packages python3 "$DUALPI2_KERNEL_SOURCE/tools/net/ynl/pyynl/cli.py" --no-schema --spec "$specification" --output-json "$@"; }
	ynl --do newqdisc --create --json "{$place, \"kind\": \"dualpi2\", \"options\": {\"limit\": 77, \"extension\": {\"bandwidth\": 1250000, \"overhead\": -4}}}"
	says "bandwidth 10Mbit overhead -4" tc qdisc show dev d0
	send count=3,ecn=ect1 && drained
	# The client refuses a whole dump over one attribute that it does not know.
	tc qdisc add dev d1 root stab overhead 4 dualpi2
	ynl --dump getqdisc >"$work/shown"
	check '[.. | objects | select(.kind == "dualpi2" and .options.limit == 77)] | first | .xstats."packets-in-l" == 3 and .xstats.extension."l-queue"."forwarded-packets" == 3' <"$work/shown"
}

run_tests "$@"
