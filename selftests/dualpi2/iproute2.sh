#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Against independent clients: an iproute2 that knows dualpi2, unpacked in $DUALPI2_IPROUTE2, and
# the kernel's own tdc cases, from the source in $DUALPI2_KERNEL_SOURCE.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

TDC=${DUALPI2_KERNEL_SOURCE-}/tools/testing/selftests/tc-testing
NEW_TC=${DUALPI2_IPROUTE2-}/usr/sbin/tc
[[ -d $TDC ]] || skip_all "DUALPI2_KERNEL_SOURCE is not a kernel's source"
[[ -x $NEW_TC ]] || skip_all "DUALPI2_IPROUTE2 has no usr/sbin/tc"

built_in() { TC_LIB_DIR=/nonexistent "$NEW_TC" "$@"; }

test_options_are_read_and_shown_alike() {
	local line form
	for line in "" "limit 5 memlimit 70000 target 1234us tupdate 1.5s alpha 0.16 beta 77.7 step_thresh 9p min_qlen_step 4" \
		"coupling_factor 3 overflow drop_enqueue classic_protection 7% any_ect no_split_gso step_thresh 999999" \
		"typical_rtt 7ms" "max_rtt 130ms typical_rtt 70ms"; do
		tc qdisc del dev d0 root 2>/dev/null || true
		tc qdisc del dev d1 root 2>/dev/null || true
		ip link set d1 mtu 1500
		batch "qdisc add dev d0 root handle 10: dualpi2 $line"
		built_in -batch - <<<"qdisc add dev d1 root handle 10: dualpi2 $line"
		for form in -d -j; do
			diff <(tc $form qdisc show dev d0) <(built_in $form qdisc show dev d1)
		done
	done
}

test_statistics_begin_with_the_same_text_and_keys() {
	tc qdisc add dev d0 root handle 10: dualpi2 histogram 10ms
	send count=3 count=2,ecn=ect1
	diff <(tc -s qdisc show dev d0 | sed '1s/histogram.*//; 9,$d') <(built_in -s qdisc show dev d0 | sed '9,$d')
	diff <(tc -s -j qdisc show dev d0 | jq -c '.[0] | del(."l-queue", ."c-queue", .overload, .options.histogram)') \
		<(built_in -s -j qdisc show dev d0 | jq -c '.[0]')
}

test_the_plug_in_overrides_the_built_in() {
	"$NEW_TC" qdisc add dev d0 root dualpi2 qprot
	says qprot "$NEW_TC" qdisc show dev d0
}

test_gains_fed_back_through_the_built_in_stay() {
	local line before
	for line in "" "max_rtt 300ms" "alpha 0.25 beta 2.02"; do
		tc qdisc del dev d0 root 2>/dev/null || true
		batch "qdisc add dev d0 root dualpi2 $line"
		before=$(built_in qdisc show dev d0 | grep -o 'alpha [^ ]* beta [^ ]*')
		built_in -batch - <<<"qdisc change dev d0 root dualpi2 $before"
		says "$before" built_in qdisc show dev d0
	done
}

# tdc TC: runs every case that names dualpi2, but for those that need netdevsim.
tdc() {
	local filter='select(tostring | test("dualpi2") and (test("netdevsim") | not))' cases
	# Without pyroute2, tdc makes a case's devices in the background, and may start before they exist.
	# It puts "ip netns exec" before the first word, so that cannot be "until".
	# shellcheck disable=SC2016
	local await='true; until $IP -n $NS link show $IFB up | grep -q .; do sleep 0.1; done'
	rm -rf "$work/tdc"
	mkdir "$work/tdc"
	cp -r "$TDC"/{*.py,plugin-lib,plugins} "$work/tdc"
	cd "$work/tdc"
	jq -s --arg await "$await" "add | map($filter | .setup = [\$await] + .setup)" \
		"$TDC"/tc-tests/{qdiscs/dualpi2,infra/qdiscs}.json >cases.json
	cases=$(jq length cases.json)
	cat >tdc_config_local.py <<-END
		EXTRA_NAMES = {'TIMEOUT': 300}
		import os
		ENVIR = dict(os.environ)
	END
	unshare --mount sh -c "mount -t sysfs sysfs /sys && ./tdc.py -p $1 -f cases.json" >log 2>&1 || true
	((cases >= 16 && $(grep -c '^ok [0-9]* [0-9a-f]* - [^#]*$' log) == cases)) || fail "$(tail -n 80 log)"
	echo "# $cases tdc cases pass with $1" >&3
}

test_tdc_with_our_plug_in() { tdc "$(command -v tc)"; }
test_tdc_with_the_built_in() { TC_LIB_DIR=/nonexistent tdc "$NEW_TC"; }

require python3
run_tests "$@" 3>&1
