#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: example.sh MODULE
#
# The qdisc of docs/writing-a-qdisc.md, which builds.sh builds.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"
module=$1

test_stale_packets_are_dropped_and_the_parent_is_told() {
	insmod "$module"
	hold stale
	send tag=1,count=5
	sleep 0.1
	send tag=2,count=3
	release
	received 'map(.tag) == [2, 2, 2]'
	stats '.drops == 5'
	drained
}

run_tests "${@:2}"
