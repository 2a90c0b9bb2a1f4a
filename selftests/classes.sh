# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Reads a device's classes with any tc.

# Debian 12's tc prints no classes as JSON, and no messages from the kernel.
tc_is_old() { [[ $(tc -V) == *iproute2-6.1.* ]]; }

# has_classes DEVICE PATTERN...: each matches the text of exactly one class, with its lines joined.
has_classes() {
	local shown pattern
	shown=$(tc -s class show dev "$1" | awk '/^class/ { print "" } { printf "%s ", $0 }')
	for pattern in "${@:2}"; do
		(($(grep -cE "$pattern" <<<"$shown") == 1)) || fail "$1 has not one class like: $pattern" "but: $shown"
	done
}
