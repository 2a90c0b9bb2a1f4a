#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The commands of the guides in docs/.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

docs=$(dirname "$0")/../../docs

# follow GUIDE: runs its `sh` blocks, on a device that has its name for the interface.
follow() {
	local guide=$docs/$1.md
	[[ -e $guide ]] || skip "there is no $guide"
	ip link set d0 down
	ip link set d0 name eth0 up
	trap 'ip link del eth0; ip link del ifb-eth0 2>/dev/null || true' EXIT
	# shellcheck disable=SC2016
	sed -n '/^```sh$/,/^```$/{/^```/d; s/^sudo //; p}' "$guide" | bash -e
}

# The monitoring guide's first command must change every dualpi2 of a setup, and nothing else.
add_histograms() {
	tc qdisc show >"$work/before"
	grep -F 'tc -batch' "$docs/monitoring.md" | sed 's/sudo //' | bash -e
	tc -j qdisc show | check 'map(select(.kind == "dualpi2")) | length == 2 and all(.options.histogram == 100000)'
	tc qdisc show | sed 's/histogram 100ms //' | diff "$work/before" -
}

test_the_gateway_guide() {
	follow gateway
	dualpi2-testtool send eth0 count=4,ecn=ect1,encap=pppoe
	capture dualpi2-testtool send d1 count=3,ecn=ect1,encap=vlan+pppoe,v6
	says "pkts_in_l 4" tc -s qdisc show dev eth0
	says "pkts_in_l 3" tc -s qdisc show dev ifb-eth0
	add_histograms

	# shellcheck disable=SC2016
	grep -o '`sudo [a-z ]* del [^`]*`' "$docs/gateway.md" | sed 's/`//g; s/^sudo //' | bash -e
	# shellcheck disable=SC2016
	sed -n '/^```toml$/,/^```$/{/^```/d; p}' "$docs/gateway.md" >"$work/eth0.toml"
	dualpi2-apply start eth0 "$work/eth0.toml"
	add_histograms
}

test_the_bng_guide() {
	new_link numtxqueues 2
	follow bng
	capture dualpi2-testtool send eth0 count=4,ecn=ect1,ports=4 count=3
	received 'length == 7'
	tc -s -j qdisc show dev eth0 | check 'map(select(.kind == "dualpi2" and .packets > 0) | [.parent, ."pkts-in-l", ."pkts-in-c"]) == [["2:101", 4, 3]]'
	add_histograms
}

require dualpi2-apply
run_tests "$@"
