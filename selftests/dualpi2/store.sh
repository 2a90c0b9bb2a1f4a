#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A BNG's store: what lasts, who may read it, and what happens when it cannot be read or written.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=selftests/bng.sh
. "$(dirname "$0")/../bng.sh"

store=$STATE_DIRECTORY/d0/store
used() { metric subscriber_bytes_total 'subscriber="ann".*"down"'; }
as_group() { setpriv --reuid 65534 --regid "$1" --clear-groups "${@:2}"; }

test_a_random_week_agrees_with_the_model() {
	modprobe -q ppp_generic || true
	dualpi2-testtool stress week --rounds 1 --events 150
}

test_bytes_last_through_a_flap_and_a_spell_offline() {
	serve "$ANN" "$BOB"
	send count=3,size=986 && drained
	batch_ip "link set d0 down" "link set d0 up"
	(($(used) == 3000))
	subscriber remove ann
	subscriber reset ann
	serve "$BOB"
	serve "$BOB" "$ANN"
	dualpi2-apply stop d0 && start
	send size=986 && drained
	(($(used) == 4000))
}

test_a_crash_costs_under_a_minute_and_the_metric_does_not_go_down() {
	serve "$ANN"
	dualpi2-apply account d0 "$work/d0.toml" &
	sleep 1
	send count=3,size=986
	sleep 45
	send size=986 && drained
	(($(used) == 3000))
	kill -KILL $!
	reboot
	start
	(($(used) == 3000))
}

test_a_mistake_in_the_interfaces_file_gives_way_at_boot_until_it_is_a_line() {
	serve "$ANN"
	reboot
	echo 'version = ' >"$work/d0.toml"
	ends_with 3 "The last good list is used instead" start
	send count=1
	sent d0 "ann 1"
	dualpi2-apply stop d0
	printf '%s\n' 'version = 1' 'upload = "bandwidth 1mbit"' >"$work/d0.toml"
	start
	dualpi2-apply stop d0
	echo 'version = ' >"$work/d0.toml"
	ends_with 1 "line 1" start
}

test_only_root_and_the_exporters_group_can_read_names() {
	chmod 755 "$work"
	umask 022
	serve "$ANN,,,,,Ann Smith"
	subscriber set ann --down suspended
	[[ $(grep -rl 'Smith\|ann' "$STATE_DIRECTORY" /run/dualpi2/d0 | xargs stat -c '%a %n') == "600 $store" ]]
	echo dualpi2:x:977: >"$work/group"
	unshare --mount sh -ec "mount --bind $work/group /etc/group; dualpi2-apply start d0 $work/d0.toml"
	says "Ann Smith" as_group 977 dualpi2-top -p
	says "only root and the group dualpi2 may read" as_group 65534 dualpi2-top -p
	[[ $(as_group 65534 dualpi2-top -p) != *Smith* ]]
}

test_a_damaged_store_is_reported_and_kept() {
	local block sum
	for block in 0 5 all; do
		before_each
		serve "$ANN"
		case $block in
		all) : >"$store" ;;
		*) head -c 4096 /dev/zero | tr '\0' x | dd of="$store" bs=4096 seek=$block conv=notrunc status=none ;;
		esac
		sum=$(md5sum <"$store")
		ends_with 1 "$store is damaged" subscriber set ann --down 7
		ends_with 1 "$store is damaged" start
		ends_with 1 "$store is damaged" status
		reboot
		ends_with 3 "is kept as $store.damaged-" start
		[[ $(cat "$store".damaged-* | md5sum) == "$sum" ]]
		send count=1
		sent d0 "ann 1"
	done
}

test_a_newer_releases_store_is_left_alone() {
	serve "$ANN"
	printf '\2' | dd of="$store" bs=1 seek=63 conv=notrunc status=none
	ends_with 1 "has version 2, and this program reads 1" start --force
	ends_with 3 "the latest usage is lost" dualpi2-apply stop d0
}

test_a_read_only_disk_keeps_nobody_from_being_shaped() {
	mkdir "$STATE_DIRECTORY" && mount -t tmpfs none "$STATE_DIRECTORY"
	trap 'dualpi2-apply stop d0; umount "$STATE_DIRECTORY"' EXIT
	serve "$ANN"
	reboot
	mount -o remount,ro "$STATE_DIRECTORY"
	ends_with 3 "kept only in memory" start
	ends_with 3 "kept only in memory" subscriber set ann --down 7
	refuses "kept only in memory" status
	mount -o remount,rw "$STATE_DIRECTORY"
	start
	reboot
	start
	has ann '.down == 7'
}

test_a_disk_that_is_mounted_late_is_not_overwritten() {
	serve "$ANN"
	subscriber set ann --down 7
	reboot
	mount -t tmpfs -o ro none "$STATE_DIRECTORY"
	ends_with 3 "kept only in memory" start
	umount "$STATE_DIRECTORY"
	ends_with 3 "it is not the store from which" start
	reboot
	start
	has ann '.down == 7'
}

# record COOKIE KIND ID PARENT DOWN UP HOSTS [MORE]: a line as version 1.1 wrote it, for hosts of 198.51.100.0/24.
record() {
	local host keys=''
	for host in $7; do keys+=",[4,$((3325256704 + host)),0,0,0]"; done
	printf '%s\t{"kind":"%s","id":"%s","name":"%s","class":2,"queue":0,"parent":"%s","rates":[%d,%d],"least":[0,0],"plan":"%s","finders":[%s]%s}\n' \
		"$1" "$2" "$3" "${3^}" "$4" "${5}000000" "${6}000000" "$([[ $3 != ann ]] || echo gaming)" "${keys#,}" "${8-}"
}
own() { echo ",\"own\":{\"ifindex\":12,\"set_at\":1798684857000625994,\"is_removed\":$1,\"ends_with_sessions\":$2,\"sessions\":{$3}}"; }
keep() { mkdir -p "${1%/*}" && { echo '# version 1' && cat; } >"$1"; }

old_list() {
	record 25e0cdd490e537b6 subscriber bob "" 50 10 2
	record 25e0de4f803e9442 subscriber ann mast 100 20 1
	record 3220e6799b12ca78 subscriber cy "" 5 5 3
	record 511eb9ac58250bd3 node mast hill 300 30 ""
	record 513a676a4dc136dd node hill "" 900 90 ""
}

test_the_records_of_version_1_1_are_taken_over_whole() {
	local members=/run/dualpi2/d0/members
	{ record 0eda065b652ec4cf default "" "" 60 60 "" && old_list && record 6eda065b652ec4cf exempt "" "" 400000 400000 99; } | keep $members/sorted
	record 25e0cdd490e537b6 subscriber bob "" 0 10 2 "$(own false false '"":[[4,3325256706,0,0,0]]')" | keep $members/25e0cdd490e537b6
	record 25e0de4f803e9442 subscriber ann mast 100 7 "1 9" "$(own false true '"":[[4,3325256705,0,0,0]],"ppp0":[[4,3325256713,0,0,0]]')" | keep $members/25e0de4f803e9442
	record 2b5a645f589890bc subscriber guest "" 3 2 4 "$(own false false '"":[[4,3325256708,0,0,0]]')" | keep $members/2b5a645f589890bc
	record 3220e6799b12ca78 subscriber cy "" 5 5 3 "$(own true false '"":[[4,3325256707,0,0,0]]')" | keep $members/3220e6799b12ca78
	echo '{"ifb":"ifb-d0","queues":4,"plans":{"words":{"":" ","gaming":" sparse"},"of_nodes":""}}' >/run/dualpi2/d0/setup
	printf '%s\t%s\n' 25e0de4f803e9442 '[[1,2],[3,4]]' 3220e6799b12ca78 '[[9,9],[9,9]]' | keep "$STATE_DIRECTORY/d0/usage/sorted"
	printf '%s\t%s\n' 3220e6799b12ca78 '[[3000,0],[0,5]]' | keep "$STATE_DIRECTORY/d0/usage/3220e6799b12ca78"
	# A hook may come before any start, and so with no file to go by.
	subscriber set new --session ppp1 --address 198.51.100.5 --down 8 --up 8
	subscriber show | jq -s | check 'map([.id, .name, .down, .up, .plan, .parent, .bytes_down, .bytes_up]) == [["ann", "Ann", 100, 7, "gaming", "mast", 3, 7],
		["bob", "Bob", "suspended", 10, "", "", 0, 0], ["cy", "Cy", null, null, null, null, 3000, 5], ["guest", "Guest", 3, 2, "", "", 0, 0], ["new", "", 8, 8, "", "", 0, 0]]'
	send to={1,2,3,4,5,9,99}
	sent d0 "- 2 ann 2 guest 1 new 1"
	says "bandwidth 60Mbit" tc class show dev d0
	(($(metric subscriber_packets_total 'name="exempt"') == 1))
	subscriber remove ann --session ppp0
	subscriber reset bob
	has ann '[.up, .matches] == [20, ["198.51.100.1"]]'
	has bob '.down == 50'
	[[ ! -e $members && $(ls "$STATE_DIRECTORY/d0") == store ]]
}

test_the_last_good_list_of_version_1_1_serves_at_boot() {
	old_list | keep "$STATE_DIRECTORY/d0/last-good/sorted"
	echo junk >"$work/list.csv"
	ends_with 3 "The last good list is used instead" start
	send to={1,2}
	sent d0 "ann 1 bob 1"
	says 'node="mast"' dualpi2-top -p
}

run_tests "$@"
