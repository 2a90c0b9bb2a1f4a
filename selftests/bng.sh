# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2119,SC2120,SC2154
#
# A BNG on d0, made by dualpi2-apply from files in $work.

before_each() {
	dualpi2-apply stop d0
	rm -rf "$STATE_DIRECTORY" /run/dualpi2/d0
	new_link numtxqueues 4
	configure "$LOSSLESS"
}

export STATE_DIRECTORY=$work/state
# The tests count packets, and a burst that queues at a subscriber's rate could lose one to the AQM.
LOSSLESS='options = "overflow target 1000s beta 0.004"'

configure() { printf '%s\n' 'version = 1' 'subscribers = "list.csv"' 'plans.gaming = "sparse"' "$@" >"$work/d0.toml"; }
list() { printf '%s\n' "id,down,up,ipv4,ipv6,vlan,inner vlan,pppoe,plan,name,parent,least down" "$@" >"$work/list.csv"; }
start() { dualpi2-apply start d0 "$work/d0.toml" "$@"; }
serve() { list "$@" && start; }
status() { dualpi2-apply status d0 "$work/d0.toml"; }
subscriber() { dualpi2-apply subscriber "$1" d0 "${@:2}"; }
node() { echo "\"$1\": {\"downloadBandwidthMbps\": $2, \"uploadBandwidthMbps\": $2, \"children\": {${3-}}}"; }
network() { echo "{$1}" >"$work/network.json" && configure 'network = "network.json"' "${@:2}"; }
# metric NAME LABELS: the sum of the series that have these labels.
metric() { dualpi2-top -p | awk -v name="dualpi2_$1{" -v labels="$2" 'index($0, name) == 1 && $0 ~ labels { sum += $NF } END { printf "%d\n", sum }'; }
