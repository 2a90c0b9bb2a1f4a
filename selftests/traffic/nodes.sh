#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The rates of a BNG's nodes, which a late timer would spoil.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/bng.sh
. "$(dirname "$0")/../bng.sh"

load_ours
# near VALUE WANTED: within 3%.
near() { ((100 * $1 > 97 * $2 && 100 * $1 < 103 * $2)) || fail "$1 is not near $2"; }

test_nodes_hold_their_rates_and_keep_least_rates() {
	network "$(node site 3 "$(node ap 2), $(node other 9)")"
	serve a,9,9,198.51.100.1,,,,,,,ap,1 b,9,9,198.51.100.2,,,,,,,ap c,9,9,198.51.100.3,,,,,,,other
	dualpi2-testtool send d0 --mix --gap 800 to={1,2,3},count=20000,size=986 &
	sleep 2
	dualpi2-top -n 1 -i 3 d0 >"$work/top"
	kill $!
	# The site's 3 Mb/s are 1 for sure and 1 each. The access point's 2 are 1 for sure and a half each.
	kbit() { awk -v who="$1" '$2 == who && $3 ~ /[NC]/ { print $4 * 1000 }' "$work/top"; }
	near "$(kbit site)" 3000 && near "$(kbit ap)" 2000 && near "$(kbit a)" 1500 && near "$(kbit b)" 500 && near "$(kbit c)" 1000
	[[ $(awk '$3 == "N" { print $2 }' "$work/top" | xargs) == "site ap other" ]]
	(($(metric node_limit_bytes_per_second 'node="ap",direction="up"') == 250000))
}

run_tests "$@"
