#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The PPP hooks, with a real pppd and PPPoE server. d0 faces the client, who is in a namespace of their own.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

PATH=$PATH:${DUALPI2_PPP-}/usr/sbin
require dualpi2-apply dualpi2-top pppd pppoe-server python3
plugins=$(echo "${DUALPI2_PPP-}"/usr/lib/pppd/*)
hook=$(realpath "$(dirname "$0")/../../tools/apply/ppp-hook")
[[ -e $hook ]] || skip_all "there is no hook beside the tests"
export STATE_DIRECTORY=$work/state
ln -s "$hook" "$work/ip-up"
ln -s "$hook" "$work/ip-down"

before_each() {
	dualpi2-apply stop d0
	new_link
	printf '%s\n' 'version = 1' 'sessions = true' >"$work/d0.toml"
	dualpi2-apply start d0 "$work/d0.toml" >/dev/null
}

eventually() {
	for _ in {1..300}; do
		! "$@" || return 0
		sleep 0.2
	done
	fail "never true: $*" "$(tail -n 20 "$work"/*.log)"
}
has_rates() { [[ $(tc class show dev d0) == *"bandwidth $1 "* && $(tc class show dev ifb-d0) == *"bandwidth $2 "* ]]; }
is_gone() { [[ $(dualpi2-top -p) != *'subscriber="ann'* ]]; }

# Accepts everybody, at 3 Mb/s down and 1 up.
radius_server() {
	exec python3 -S - <<-'END'
		import hashlib, socket
		server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
		server.bind(("127.0.0.1", 1812))
		while True:
		    request, client = server.recvfrom(4096)
		    attributes = b"\x0b\x0b3000/1000"
		    header = bytes([2, request[1], 0, 20 + len(attributes)])
		    proof = hashlib.md5(header + request[4:20] + attributes + b"secret").digest()
		    server.sendto(header + proof + attributes, client)
	END
}

radius_client_files() {
	printf 'ATTRIBUTE %s\n' "User-Name 1 string" "Password 2 string" "NAS-IP-Address 4 ipaddr" "NAS-Port-Id 5 integer" "Service-Type 6 integer" \
		"Framed-Protocol 7 integer" "Filter-Id 11 string" "Calling-Station-Id 31 string" "NAS-Identifier 32 string" >"$work/dictionary"
	echo "127.0.0.1 secret" >"$work/servers"
	: >"$work/ports"
	printf '%s\n' "authserver 127.0.0.1:1812" "acctserver 127.0.0.1:1813" "servers $work/servers" "dictionary $work/dictionary" "mapfile $work/ports" \
		"seqfile $work/sequence" "radius_timeout 1" "radius_retries 1" "login_tries 1" "login_timeout 9" "auth_order radius" "nologin /none" "issue /none" \
		"login_radius /none" "login_local /none" "nas_identifier bng" >"$work/radius.conf"
}

test_a_pppoe_session_is_shaped_both_ways_at_its_radius_rates() {
	modprobe -q pppoe || true
	ip link set lo up
	radius_client_files
	radius_server &
	unshare --net sleep 1000 &
	local home=$!
	await_namespace "$home"
	ip link set d1 netns "$home" up
	# pppd gives its scripts an environment of its own.
	local name
	for name in ip-up ip-down; do
		printf '#!/bin/sh\nPATH=%s STATE_DIRECTORY=%s exec %s "$@" 2>>%s\n' "$PATH" "$STATE_DIRECTORY" "$work/$name" "$work/hook.log" >"$work/run-$name"
		chmod +x "$work/run-$name"
	done
	printf '%s\n' "plugin $plugins/radius.so" "plugin $plugins/radattr.so" "radius-config-file $work/radius.conf" require-pap noipv6 "logfile $work/server.log" \
		"ip-up-script $work/run-ip-up" "ip-down-script $work/run-ip-down" >"$work/options"
	# Debian 12's server relays each session through a terminal instead.
	local in_kernel=(-k -g "$plugins/pppoe.so")
	[[ $(pppoe-server -h 2>&1) == *" -k "* ]] || in_kernel=()
	pppoe-server -F "${in_kernel[@]}" -q "$(command -v pppd)" -I d0 -L 192.0.2.1 -R 198.51.100.1 -O "$work/options" &
	nsenter -t "$home" -n pppd plugin "$plugins/pppoe.so" nic-d1 nodetach noauth noipdefault noipv6 user ann password x ifname wan ip-up-script /bin/true ip-down-script /bin/true >"$work/client.log" &
	local client=$!
	eventually has_rates 3Mbit 1Mbit
	ping -qc 5 -i 0.01 -W 9 198.51.100.1
	(($(dualpi2-top -p | grep -cE '^dualpi2_subscriber_packets_total.*"ann".* ([5-9]|[1-9][0-9]+)$') == 2))
	kill "$client"
	eventually is_gone
}

# accel-ppp's arguments are the device, "none", 0, and the two addresses. Its ip-change has the same.
test_accel_ppp_changes_a_rate_in_mid_session() {
	accel_ppp() { PEERNAME="ann; \$(reboot)" "$work/$1" ppp7 none 0 192.0.2.1 198.51.100.1 02:00:00:00:00:01; }
	refuses "needs a rate" accel_ppp ip-up
	echo 'Mikrotik-Rate-Limit "1M/8M"' >/var/run/radattr.ppp7
	accel_ppp ip-up
	has_rates 8Mbit 1Mbit
	send count=2 && drained
	echo 'Filter-Id 20000/4000' >/var/run/radattr.ppp7
	accel_ppp ip-up
	has_rates 20Mbit 4Mbit
	# shellcheck disable=SC2016
	says 'subscriber="ann; $(reboot)",name="",direction="down"} 2'$'\n' dualpi2-top -p --brief
	accel_ppp ip-down
	rm /var/run/radattr.ppp7
	is_gone
}

run_tests "$@"
