#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# RADIUS accounting, with FreeRADIUS's own client.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=selftests/bng.sh
. "$(dirname "$0")/../bng.sh"

root=${DUALPI2_RADIUS-}
PATH=$PATH:$root/usr/bin
require dualpi2-apply dualpi2-top radclient python3
ip link set lo up
CLIENTS='radius.clients = { "127.0.0.1" = "secret" }'

listen() {
	configure "$LOSSLESS" "$CLIENTS"
	serve "$BOB" pool,25,5
	refuses "RADIUS accounting is not taken on 127.0.0.1:1813" status
	dualpi2-apply account d0 "$work/d0.toml" 2>"$work/account.log" &
	eventually status
}

# It checks each response's authenticator, and fails unless each request gets one.
client() {
	LD_LIBRARY_PATH=$root/usr/lib/freeradius:$root/usr/lib/x86_64-linux-gnu \
		radclient -D "$root/usr/share/freeradius" -r 1 -t 2 "$@" 127.0.0.1 acct "${secret:-secret}"
}

# tell STATUS SESSION USER [ATTRIBUTE]...
tell() { printf '%s\n' "Acct-Status-Type = $1" "Acct-Session-Id = \"$2\"" "User-Name = \"$3\"" "${@:4}" | client -x; }

test_a_session_is_shaped_from_its_start_to_its_stop() {
	listen
	tell Start 1 ann "Framed-IP-Address = 198.51.100.1" 'Mikrotik-Rate-Limit = "2M/8M"' 'Framed-Route = "198.51.100.32/29 0.0.0.0 1"'
	says "Proxy-State = 0x0102" tell Start 2 pool "Framed-IPv6-Prefix = 2001:db8::20/124" "Proxy-State = 0x0102"
	tell Interim-Update 1 ann "Delegated-IPv6-Prefix = 2001:db8::40/122" "WISPr-Bandwidth-Max-Down = 9000000"
	has ann '[.down, .up] == [9, 2]'
	has pool '[.down, .up] == [25, 5]'
	send to={1,33} v6,to={33,65}
	sent d0 "ann 3 pool 1"
	tell Stop 1 ann
	send to=1
	sent d0 "- 1 pool 1"
	has ann '.bytes_down == 3042 and .sessions == []'
}

test_an_interim_update_brings_a_session_whose_start_was_missed_and_a_restart_ends_it() {
	listen
	local status
	for status in Accounting-On Accounting-Off; do
		tell Interim-Update "1$status" ann "Framed-IP-Address = 198.51.100.1" "NAS-Identifier = one" "Acct-Session-Time = 600"
		tell Start "1$status" pool "Framed-IP-Address = 198.51.100.2" "NAS-Identifier = one2"
		tell $status 0 "" "NAS-Identifier = one" "Acct-Delay-Time = 900"
		has ann '.matches == ["198.51.100.1"]'
		tell $status 0 "" "NAS-Identifier = one"
		has ann '.matches == []'
		has pool '.matches == ["198.51.100.2"]'
	done
}

test_late_news_does_not_bring_a_session_back_or_take_an_address() {
	listen
	tell Start 1 ann "Framed-IP-Address = 198.51.100.1"
	tell Stop 1 ann
	tell Start 1 ann "Framed-IP-Address = 198.51.100.1" "Acct-Delay-Time = 5"
	has ann '.sessions == []'
	tell Start 2 pool "Framed-IP-Address = 198.51.100.1"
	tell Interim-Update 3 old "Framed-IP-Address = 198.51.100.1" "Acct-Session-Time = 600"
	send count=1
	sent d0 "pool 1"
}

test_only_listed_clients_with_their_secrets_are_heard() {
	listen
	secret=guess refuses "No reply" tell Start 1 ann "Framed-IP-Address = 198.51.100.1"
	refuses "No reply" tell Start 1 ann "Framed-IP-Address = 198.51.100.1" "Packet-Src-IP-Address = 127.0.0.2"
	refuses 'no subscriber "ann"' subscriber show ann
	says "127.0.0.1: its secret is not the one" cat "$work/account.log"
	says "127.0.0.2: it is not among the clients" cat "$work/account.log"
	sed -i 's/"127.0.0.1"/"127.0.0.2"/' "$work/d0.toml"
	eventually tell Start 1 ann "Framed-IP-Address = 198.51.100.1" "Packet-Src-IP-Address = 127.0.0.2"
	[[ $(ss -Hlun | awk '{ print $4 }') == 127.0.0.1:1813 && $(cat "$STATE_DIRECTORY/d0/store") != *secret* ]]
}

test_a_mistake_in_the_file_at_boot_does_not_turn_the_listener_off() {
	listen
	end_jobs
	reboot
	echo 'typo' >>"$work/d0.toml"
	ends_with 3 "The last good list is used instead" start
	dualpi2-apply account --if-asked d0 "$work/d0.toml" 2>"$work/account.log" &
	eventually tell Start 1 pool "Framed-IP-Address = 198.51.100.1"
	send count=1
	sent d0 "pool 1"
	[[ $(grep -rl secret "$STATE_DIRECTORY" | xargs stat -c %a) == 600 ]]
}

test_a_lost_stop_does_not_pin_a_rate() {
	listen
	tell Start 1 pool "Framed-IP-Address = 198.51.100.1" 'Filter-Id = "90000/9000"'
	tell Start 2 pool "Delegated-IPv6-Prefix = 2001:db8:1::/56"
	has pool '.down == 90'
	tell Start 3 pool "Framed-IP-Address = 198.51.100.2"
	has pool '.down == 25'
}

test_malformed_and_repeated_requests_do_no_harm() {
	listen
	python3 -S - <<-'END'
		import hashlib, random, socket
		random.seed(1)
		client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
		client.connect(("127.0.0.1", 1813))
		client.settimeout(60)
		def signed(attributes):
		    header = bytes([4, 7]) + (20 + len(attributes)).to_bytes(2, "big")
		    return header + hashlib.md5(header + bytes(16) + attributes + b"secret").digest() + attributes
		def request(status):
		    return signed(b"\x28\x06\0\0\0" + bytes([status]) + b"\x2c\x031\x01\x05ann\x08\x06\xc6\x33\x64\x01")
		def ask(packet):
		    client.send(packet)
		    return client.recv(4096)
		first = ask(request(1))
		ask(request(2))
		for _ in range(30):
		    for junk in (b"", random.randbytes(60), request(1)[:random.randrange(40)], signed(b"\x01\x00"), signed(b"\x01\xffann"), bytes(9000)):
		        client.send(junk)
		    assert ask(request(1) + b"padding") == first
	END
	has ann '.sessions == []'
	(($(wc -l <"$work/account.log") < 5))
}

test_a_storm_of_logins_is_all_shaped() {
	listen
	# With no retry left, radclient 3.2.7 gives up what is unanswered at the clock's next second, and succeeds.
	seq 100 250 | sed 's/.*/Acct-Status-Type = Start, Acct-Session-Id = "&", User-Name = "u&", Framed-IP-Address = 198.51.100.&, Filter-Id = "&\/64"\n/' |
		says "Passed filter : 151" client -s -p 100 -r 2 -t 60
	says "download: 153 subscribers" status
	has u250 '.down == 0.25'
}

run_tests "$@"
