#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What reaches beyond a namespace: loading and unloading modules, and the default qdisc.
# It puts back what it changes, and cannot unload a module that is in use.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

unload() {
	for _ in {1..50}; do
		[[ -e /sys/module/$1 ]] || return 0
		rmmod "$1" 2>/dev/null || sleep 0.2
	done
	skip "$1 is in use"
}

test_tc_autoloads_the_modules() {
	unload sch_dualpi2
	unload sch_csaqm
	batch "qdisc add dev d0 root dualpi2" "qdisc add dev d1 root pvpie"
	says rust- cat /sys/module/sch_dualpi2/version
	refuses "in use" rmmod sch_dualpi2
}

test_as_the_default_qdisc() {
	local setting=/proc/sys/net/core/default_qdisc before
	before=$(nsenter -t 1 -n cat $setting)
	nsenter -t 1 -n sh -c "echo dualpi2 >$setting"
	ip link add tap9 numtxqueues 1 type ifb
	ip link set tap9 up
	nsenter -t 1 -n sh -c "echo $before >$setting"
	# With handle 0, the sockets' own priorities must not pass for classes.
	dualpi2-testtool send tap9 ecn=ect1 priority=0:1 priority=0:2
	tc -s -j qdisc show dev tap9 | check '.[0] | .kind == "dualpi2" and ."pkts-in-l" == 1 and ."pkts-in-c" == 2'
	ip link del tap9
}

test_the_plug_in_drives_mainlines_module() {
	[[ -e ${DUALPI2_MODULES-}/mainline/sch_dualpi2.ko ]] || skip "DUALPI2_MODULES has no mainline/sch_dualpi2.ko"
	unload sch_dualpi2
	insmod "$DUALPI2_MODULES/mainline/sch_dualpi2.ko"
	trap 'ip link del d0; unload sch_dualpi2' EXIT
	tc qdisc add dev d0 root handle 10: dualpi2 limit 77 step_thresh 3p any_ect
	send ecn=ect0
	stats '.options.limit == 77 and ."pkts-in-l" == 1'
	refuses '"qprot" needs the Rust sch_dualpi2 module' change dualpi2 qprot
	says "mainline's module keeps no counters" dualpi2-top -n 1 -i 0.1
}

test_tracing_shows_why_packets_were_dropped() {
	local trace=$TRACING/instances/dualpi2
	mkdir "$trace"
	trap 'rmdir $TRACING/instances/dualpi2' EXIT
	echo 1 >"$trace/events/qdisc/qdisc_drop/enable"
	# Below a root that never drops at dequeue, the kernel reports such drops to skb:kfree_skb.
	tc qdisc add dev d0 root handle 10: dualpi2 bandwidth 400kbit limit 6 target 1000s beta 0.004 step_thresh 0
	send count=50,priority=10:1
	drained
	batch "qdisc replace dev d0 root handle 11: dualpi2 bandwidth 400kbit $SATURATE"
	send count=50
	drained
	says "CONGESTED L4S_STEP_NON_ECN OVERLIMIT" sh -c "sed -n 's/.*kind=dualpi2.*reason=//p' $trace/trace | sort -u | xargs"
}

# Only newer kernels have these reasons, and only with tracing.
TRACING=/sys/kernel/tracing
[[ -d $TRACING/events/qdisc/qdisc_drop ]] || unset -f test_tracing_shows_why_packets_were_dropped
# A kernel older than mainline's dualpi2 has no such module to drive.
[[ $(printf '6.17\n%s\n' "$(uname -r)" | sort -V | head -n 1) == 6.17 ]] || unset -f test_the_plug_in_drives_mainlines_module
run_tests "$@"
