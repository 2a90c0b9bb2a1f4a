#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# `dualpi2-top --subscriber`, the round trips' metrics, and the pages.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/sides.sh
. "$(dirname "$0")/../sides.sh"
require dualpi2-apply dualpi2-top nsenter ping nft setpriv
load_ours
modprobe tcp_prague

ANN="ann,Ann Smith,mast,4,2,${HOME_AT[0]},2001:db8:2::/120,"
BOB="bob,Bob Smith,mast,4,2,${NEIGHBOUR_AT[0]},,"
MAST=$(node hill 90 90 "$(node mast 40 10)")

# 10 ms to the home, and 30 to the server.
delay() {
	impair access "delay 5ms ${1-}" "delay 5ms"
	impair core "delay 15ms" "delay 15ms ${2-}"
}
# shellcheck disable=SC2016
report() { dualpi2-top --json --subscriber "$1" "${@:3}" | check "$2" 'def near($truth): . != null and (. - $truth | fabs) < 2;'; }

# get PATH [HEADER]...
get() {
	(exec 3<>/dev/tcp/127.0.0.1/9332 && printf '%s\r\n' "GET $1 HTTP/1.0" "${@:2}" "" >&3 && cat <&3)
}

test_one_command_shows_both_directions_the_plan_and_the_nodes() {
	lay_sides && delay
	provide "$MAST" "$ANN" "$BOB"
	dualpi2-apply subscriber set d0 ann --up 1
	transfer home "${SERVER_AT[0]}"
	sleep 3
	dualpi2-top --subscriber "ann smith" | tee "$work/text" | tr -s ' \n' ' ' >"$work/words"
	local text
	for text in "Subscriber ann, Ann Smith" "The limit is their plan: the upload is at" "Plan 4 Mb/s 1 Mb/s Decided by the list subscriber set" \
		"matched by 198.51.100.1, 2001:db8:2::/120" " of 10 Mb/s (10%) hill "; do
		says "$text" cat "$work/words"
	done
	! grep -E '.{81}' "$work/text" | grep -F '  ' || fail "a table is too wide"
	grep -qE '^Decided by  +the list  +subscriber set$' "$work/text"
	dualpi2-top -n 1 d0 | awk '$1 == "ifb-d0" && $2 == "ann" && $5 == "C" { print $6 }' | check '. > 0.9'
	for text in 2001:DB8:2::7 2001:db8:2::/120; do report $text '.id == "ann"' -i 0.1; done
	report mast '.kind == "node" and .up.load_percent > 5 and (.internet_rtt_ms | near(30))' -i 2
	refuses "2 match" dualpi2-top --subscriber smith
	report bob '.limit == "unknown" and .is_confident == false and (.sentence | contains("too little traffic"))' -i 0.1
	dualpi2-apply subscriber set d0 bob --down suspended
	report bob '.limit == "suspended" and .sentence == "Their download is suspended." and .down.limit_mbps == 0 and .subscriber_rtt_ms == null' -i 0.1
}

test_a_node_is_not_blamed_for_a_plan_that_is_full() {
	lay_sides && delay
	provide "$(node mast 7 7)" "$ANN" "$BOB"
	transfer server "${HOME_AT[0]}" choose=prague
	sleep 2
	report mast '.limit == "nothing" and .down.load_percent > 50 and .down.mark_percent > 0 and (.sentence | startswith("This node is not"))' -i 2
}

test_what_matches_nobody_is_explained() {
	lay_sides
	provide "$MAST" "$ANN" "$BOB"
	dualpi2-apply subscriber set d0 carol --down 1 --up 1 --address 192.0.2.8
	dualpi2-apply subscriber reset d0 carol
	refuses $'The nearest:\n  Subscriber ann, Ann Smith, on d0' dualpi2-top --subscriber "Ann Smtih"
	refuses $'Smith, on d0\n  Subscriber bob' dualpi2-top --subscriber smyth
	refuses 'Nothing here goes by "david". Check the spelling' dualpi2-top --subscriber david
	refuses 'No subscriber has the address "192.0.2.9"' dualpi2-top --subscriber 192.0.2.9
	refuses '"carol" of d0 has no session' dualpi2-top --subscriber carol
	listen dualpi2-top --listen 9332
	says 'href="node?id=mast' get '/search?q=mats'
}

# shows NAME DEVICE...: naming the first shows just these.
shows() { [[ $(dualpi2-top -n 1 -i 0.05 "$1" | awk 'NR > 1 { print $1 }' | sort -u | xargs) == "${*:2}" ]] || fail "$1: $(dualpi2-top -n 1 -i 0.05 "$1")"; }

test_any_device_of_an_interface_shows_both_directions() {
	local name
	lay_sides
	nft flush ruleset
	gateway 10 4
	printf '%s\n' '[[device]]' 'name = "laptop"' 'mac = "02:00:5e:10:00:01"' 'tier = "video"' >>"$work/up0.toml"
	dualpi2-apply start up0 "$work/up0.toml"
	provide "$MAST" "$ANN"
	for name in up0 ifb-up0; do shows $name ifb-up0 up0; done
	for name in d0 ifb-d0; do shows $name d0 ifb-d0; done
	dualpi2-apply stop up0
	dualpi2-apply stop d0
	uplink=up0 provide "$MAST" "$ANN"
	for name in d0 up0; do shows $name d0 up0; done
	dualpi2-apply stop d0
	tc qdisc add dev up0 root dualpi2 bandwidth 4mbit gateway
	tc qdisc add dev d0 root dualpi2 bandwidth 10mbit ingress gateway no_nat
	for name in d0 up0; do shows $name d0 up0; done
}

test_a_node_on_all_queues_is_one_and_uploads_are_found_on_the_uplink() {
	lay_sides && delay
	nft flush ruleset
	uplink=up0 provide "$(node mast 5 2)" "$ANN" "$BOB"
	says 'on all of them: "mast"' dualpi2-apply status d0 "$work/d0.toml"
	says "upload: on up0" dualpi2-apply status d0 "$work/d0.toml"
	transfer home "${SERVER_AT[0]}"
	transfer access "${SERVER_AT[0]}"
	sleep 3
	local who
	for who in ann bob; do
		report $who '.limit_node == "mast" and .up.mbps > 0.8 and .down.mbps < 0.1 and (.nodes | length == 1 and .[0].up.load_percent > 95)
			and (.internet_rtt_ms | near(30))' -i 3
	done
	says "up0 " dualpi2-top -n 1 -i 0.1 d0
}

test_retransmissions_are_put_on_their_side_and_ours_on_neither() {
	lay_sides && delay
	provide "$MAST" "$ANN"
	for _ in {1..4}; do transfer server "${HOME_AT[0]}"; done
	report ann '.down | .drop_percent > 1 and .resent_subscriber_side_percent < 0.3 and .resent_internet_side_percent == 0' -i 10
	# Replacing netem loses the packets in it, on both sides.
	delay "loss 3%"
	sleep 2
	report ann '.down | .resent_subscriber_side_percent > 1.5 and .resent_subscriber_side_percent < 5 and .resent_internet_side_percent == 0' -i 10
	delay "" "loss 3%"
	sleep 2
	report ann '.down | .resent_internet_side_percent > 1.5 and .resent_internet_side_percent < 5 and .resent_subscriber_side_percent < 0.3' -i 10
}

test_l4s_is_counted_and_so_is_whether_its_marks_are_answered() {
	lay_sides && delay
	provide "$MAST" "$ANN"
	transfer server "${HOME_AT[0]}" choose=prague
	sleep 3
	report ann '.down | .l4s_percent > 99 and .are_marks_answered == true'
	kill $!
	dualpi2-testtool send d0 --gap 1000 to=1,ecn=ect1,count=9000 &
	sleep 3
	report ann '.down | .l4s_percent > 99 and .are_marks_answered == false'
}

test_a_subscriber_is_found_by_a_tag_and_beyond_nat() {
	tag=7 lay_sides && delay
	masquerade
	provide "" ann,,,4,2,,,7
	transfer home "${SERVER_AT[0]}"
	report ann '(.subscriber_rtt_ms | near(10)) and (.internet_rtt_ms | near(30)) and .matches == ["VLAN 7"]'
}

test_a_gateway_tells_its_line_from_a_hosts_wifi() {
	lay_sides && delay
	masquerade
	gateway 10 4 diffserv4
	transfer home "${SERVER_AT[0]}"
	sleep 3
	report "${HOME_AT[0]}" '.limit == "plan" and (.subscriber_rtt_ms | near(10)) and (.internet_rtt_ms | near(30)) and .nodes[0].id == "up0"'
	report up0 '.kind == "line" and .limit == "plan" and .up.limit_mbps == 4 and .down.limit_mbps == 10'
	impair access "delay 5ms" "delay 5ms rate 1mbit limit 25"
	sleep 5
	says "The limit is inside the home" dualpi2-top --subscriber "${HOME_AT[0]}"
	listen dualpi2-top --listen 9332
	sleep 5
	says "best-effort" get /
	says "${HOME_AT[0]}" get /
	says 'dualpi2_line_rtt_seconds{device="up0",side="internet",statistic="median"} 0.03' get /metrics
}

# As the systemd unit runs it.
unprivileged() {
	exec setpriv --reuid 65534 --regid 977 --clear-groups --inh-caps "$1" --ambient-caps "$1" dualpi2-top "${@:2}"
}

test_the_metrics_have_round_trips_with_no_right_but_to_watch_packets() {
	lay_sides && delay
	chmod 755 "$work"
	provide "$MAST" "$ANN" "$BOB"
	chgrp 977 "$STATE_DIRECTORY/d0/store" && chmod 640 "$STATE_DIRECTORY/d0/store"
	transfer server "${HOME_AT[1]}"
	listen unprivileged +net_raw --listen 9332
	sleep 7
	get /metrics | grep _rtt_ >"$work/metrics"
	says 'subscriber="ann",name="Ann Smith",side="subscriber",statistic="median"} 0.010' cat "$work/metrics"
	says 'node="hill",side="internet",statistic="p95"} 0.03' cat "$work/metrics"
	! grep -q bob "$work/metrics" || fail "an idle subscriber has a round trip"
	(($(get '/metrics?brief' | grep -c 'subscriber="ann"') == 10))
	(unprivileged -all --json --subscriber ann -i 2) | check '.down.mbps > 3 and .subscriber_rtt_ms == null and (.warnings[0] | contains("CAP_NET_RAW"))'
}

test_the_pages_list_the_worst_off_and_keep_markup_as_text() {
	lay_sides
	delay "rate 1mbit limit 30"
	provide "$(node '<i>&' 9 9)" "a&b=<u>,<script>'x',<i>&,4,2,${HOME_AT[0]},,"
	transfer server "${HOME_AT[0]}"
	behind server ping -i 0.2 "${WITNESS_AT[0]}"
	listen dualpi2-top --listen 9332
	sleep 14
	local link='subscriber?id=a%26b%3D%3Cu%3E&on=d0' page
	says "on their own side" get /
	says "${WITNESS_AT[0]}" get /
	says "location: $link" get "/search?q=${HOME_AT[0]}"
	for page in "" "$link" 'node?id=%3Ci%3E%26&on=d0' 'search?q=%22%3E%3Cu%3E' 'node?id=%3Cu%3E'; do
		get "/$page" >"$work/page"
		says '&lt;' cat "$work/page"
		! grep -E '<(i|u|script)>|(src|href)="[a-z]*:?//' "$work/page" || fail "in /$page"
	done
	get "/$link" | grep -c 'class="first" d="M.*L' | check '. == 5'
}

test_a_foreign_name_is_refused() {
	ip link set lo up
	listen dualpi2-top --listen 9332 --host Shaper.Example
	local host path
	for path in / /metrics; do
		for host in localhost:9332 127.0.0.1 '[::1]:80' "$HOSTNAME" shaper.example.:443; do says "200 OK" get $path "Host: $host"; done
		for host in evil.example localhost.evil.example 127.0.0.1.evil.example evil.example@localhost; do says "403" get $path "Host: $host"; done
	done
}

# with USER:PASSWORD [HEADER]...
with() { get / "Authorization: Basic $(printf %s "$1" | base64)" "${@:2}"; }

test_beyond_loopback_the_pages_need_a_password_and_the_metrics_none() {
	ip link set lo up
	listen dualpi2-top --listen 0.0.0.0:9332
	says "403 Forbidden" get /
	says "200 OK" get /metrics "Host: any.example"
	end_jobs
	echo short >"$work/password"
	refuses "12 characters" dualpi2-top --listen 9332 --password-file "$work/password"
	printf '\xef\xbb\xbfhorse:battery stäple \r\n\r\n' >"$work/password"
	listen dualpi2-top --listen 0.0.0.0:9332 --password-file "$work/password"
	says "401 Unauthorized" get /
	says "401 Unauthorized" with "me:horse:battery stäpl"
	says "200 OK" with "me:horse:battery stäple"
	says "403 Forbidden" with "me:horse:battery stäple" "Host: evil.example"
	says "200 OK" get /metrics
}

run_tests "$@"
