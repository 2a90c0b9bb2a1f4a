#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The commands of the manual: that they work in turn, and that none harms another page's setup.

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"
# shellcheck source=selftests/classes.sh
. "$(dirname "$0")/../classes.sh"

top=$(dirname "$0")/../..
[[ -e $top/docs/gateway.md ]] || skip_all "there is no manual beside the tests"

# eth0 has 192.0.2.1, and leads to a host with 198.51.100.1 in another namespace.
before_each() {
	new_link
	[[ ! ${far-} ]] || kill "$far"
	unshare --net sleep 100000 &
	far=$!
	disown
	trap 'kill "$far"; rm -rf "$work"' EXIT
	await_namespace "$far"
	plug_in
}

plug_in() {
	ip -br link | awk '$1 != "lo" { sub("@.*", "", $1); print "link del", $1 }' | ip -force -batch - 2>/dev/null || true
	# The ifb module makes ifb0 as it loads.
	batch_ip "link add ifb0 type ifb" "link add eth0 numtxqueues 2 up type veth peer far netns $far" "address add 192.0.2.1 peer 198.51.100.1 dev eth0" \
		"link add eth1 up type dummy" "link add eth2 up type dummy" "link add eth3 up type dummy" "link add ppp0 up type dummy"
	nsenter -t "$far" -n sh -c 'ip address add 198.51.100.1 peer 192.0.2.1 dev far && ip link set far up'
}

reachable() { ping -qc1 -W5 "$@" 198.51.100.1 >/dev/null; }

# commands PAGE: its commands that touch a device, a block or an inline command to a line.
commands() {
	# shellcheck disable=SC2016
	awk '/^(```(sh|console)|\.nf)$/ { inside = 1; block = ""; next }
		/^(```|\.fi)$/ { if (inside) print block; inside = 0; next }
		inside && !/^Error/ { sub(/^\$ /, ""); sub(/ +# .*/, ""); gsub(/\\-/, "-"); block = block $0; if (!sub(/\\e?$/, "", block) && !/(&&|\|)$/) block = block ";"; next }
		{ for (n = split($0, parts, "`") - 1; n > 1; n -= 2) if (parts[n] ~ /^(sudo |tc .* dev )/) line = parts[n] "\n" line; printf "%s", line; line = "" }' "$1" |
		sed 's/sudo //g' | grep -E '(^|;)(tc|ip|systemctl|dualpi2-(top|apply)) ' || true
}

# The page's files take the place of /etc/dualpi2, and these functions that of systemd and a terminal.
write_files() {
	# shellcheck disable=SC2016
	awk -v folder="$work" '/^```(toml|csv|json)$/ { file = folder "/" (/toml/ ? "eth0.toml" : /csv/ ? "subscribers.csv" : "network.json"); next } /^```$/ { file = "" } file { print >file }' "$1"
}
systemctl() {
	[[ $1 != stop ]] || { command dualpi2-apply stop eth0; return; }
	command dualpi2-apply start eth0 "$work/eth0.toml" || return
	[[ $(jobs -r) != *" account "* ]] || return 0
	"$(type -P dualpi2-apply)" account --if-asked eth0 "$work/eth0.toml" &
	for _ in {1..100}; do
		[[ $(command dualpi2-apply status eth0 "$work/eth0.toml" 2>&1) == *account*"is not running"* ]] || return 0
		sleep 0.1
	done
}
dualpi2-top() { if [[ $* == *--prometheus* ]]; then command dualpi2-top "$@"; else command dualpi2-top -n 1 -i 0.05 "$@"; fi; }
dualpi2-apply() {
	case $1 in
	start | status) command dualpi2-apply "$@" "$work/eth0.toml" ;;
	*) command dualpi2-apply "${@/\/etc\/dualpi2/$work}" ;;
	esac
}

# follow PAGE [COUNT]: runs all its commands, or the first few.
follow() {
	local command
	write_files "$top/$1"
	while read -r command; do
		echo "$1: $command"
		eval "$command" </dev/null
		reachable
	done < <(commands "$top/$1" | sed -n "1,${2:-\$}p")
}

tree() { tc qdisc show | grep -E 'dev (eth0|ifb)' | grep -v noqueue | sed -E 's/histogram 100ms |refcnt [0-9]+ |direct_packets_stat [0-9]+ //g'; }

test_the_guides_work_one_after_another() {
	follow README.md
	follow docs/gateway.md
	follow docs/monitoring.md
	tc -j qdisc show | check 'map(select(.kind == "dualpi2" and .dev != "eth1").options | [.per, .histogram]) == [["src", 100000], ["dst", 100000]]'
	follow docs/troubleshooting.md
	follow docs/bng.md
	follow docs/monitoring.md
	follow docs/support.md 1
	reachable -Q 1
	dualpi2-top --prometheus | grep -cE '^dualpi2_forwarded_packets_total.*subscriber="1001".*queue="l"\} 1$' | grep -x 2
	dualpi2-apply stop eth0
	tc qdisc del dev eth1 root
	follow docs/csaqm.md
}

test_the_tree_by_hand_leads_packets_to_its_classes() {
	follow tc/man/tc-dualpi2_tree.8
	dualpi2-testtool send eth3 to=1,count=2 to=2 to=3,count=4
	sleep 0.1
	has_classes eth3 "_tree 1:10 .* 3 pkt" "_tree 1:11 .* 2 pkt" "_tree 1:12 .* 1 pkt"
	tc class show dev eth3 | awk '/^class/ { print $3 }' | sort | diff - <(printf '1:%s\n' 1 10 11 12)
}

test_the_man_pages_examples_build_on_each_other() {
	follow tc/man/tc-dualpi2.8
	tc -j qdisc show | check 'map(select(.kind == "dualpi2") | [.dev, .options.per]) == [["eth1", "src"]]'
}

test_the_gateway_by_hand_shapes_both_ways() {
	follow docs/gateway.md 2
	reachable -Q 1
	says "per src" tc qdisc show dev eth0
	says "per dst" tc qdisc show dev ifb-down
	tc -s -j qdisc show | check 'map(select(.kind == "dualpi2") | ."l-queue"."forwarded-packets") == [1, 1]'
}

# survives SETUP_COMMAND PATTERN: only the commands that match, which are there to remove it, are left out.
survives() {
	local command
	eval "$1"
	tree >"$work/tree"
	while read -r command; do
		[[ ! $command =~ $2 ]] || continue
		eval "$command" </dev/null >/dev/null 2>&1 || true
		! grep -vxFf <(tree) "$work/tree" || fail "that was lost to: $command"
		reachable || fail "no packet passes after: $command"
	done < <(for page in "$top"/{README.md,docs/*.md,tc/man/*.8}; do commands "$page"; done | awk '!seen[$0]++')
}

test_no_command_harms_a_gateway_made_by_hand() { survives "follow docs/gateway.md 2" "del dev [a-z0-9-]+ root handle 10: dualpi2"; }
test_no_command_harms_a_gateway_made_from_its_file() { survives "follow docs/gateway.md" "(apply|systemctl) stop"; }
test_no_command_harms_a_bng() { survives "follow docs/bng.md" "(apply|systemctl) stop"; }
test_no_command_harms_csaqm() { survives "follow docs/csaqm.md 1" "^$"; }

require dualpi2-apply dualpi2-top nsenter ping
run_tests "$@"
