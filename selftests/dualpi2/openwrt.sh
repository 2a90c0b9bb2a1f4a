#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The scripts in OpenWrt's packages, called as sqm-scripts, procd and hotplug call them.

[[ ${IN_ROUTER-} ]] || ((EUID != 0)) || IN_ROUTER=yes exec unshare --mount "$0" "$@"
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/../lib.sh"

top=$(realpath "$(dirname "$0")/../..")
[[ -e $top/openwrt/dualpi2/lay-out ]] || skip_all "there are no packages' files beside the tests"
require dualpi2-apply dualpi2-top busybox pgrep
unset STATE_DIRECTORY
mkdir "$work"/{bin,products}
touch "$work"/products/{libq_dualpi2.so,dualpi2-apply}
printf '#!/bin/sh\necho "$*" >>/var/log\n' >"$work/bin/logger"
ln -s "$(command -v busybox)" "$work/bin/cp"
chmod +x "$work/bin/logger"
PATH=$work/bin:$PATH
mount -t sysfs sysfs /sys && mount -t tmpfs tmpfs /etc && mount -t tmpfs tmpfs /var || exit
mkdir "$work/root" && ln -s /etc "$work/root/etc"

before_each() {
	[[ ! -e /etc/init.d/dualpi2 ]] || /etc/init.d/dualpi2 stop
	ip link del ifb4d0 2>/dev/null
	new_link
	find /etc /var -mindepth 1 -delete
	# A follower would take over from the last test's.
	rm -f /run/dualpi2/d0/estimates
	for package in tc-dualpi2 dualpi2-tools; do "$top/openwrt/dualpi2/lay-out" $package "$work/products" "$work/root"; done
	cp "$top/selftests/openwrt/rc.common" /etc/
	/etc/init.d/dualpi2 enable
	# What sqm-scripts gives a script.
	cat >"$work/root/usr/lib/sqm/defaults.sh" <<-'END'
		sqm_error() { logger "$*"; }
		sqm_start_default() { ip link add "$DEV" type ifb && egress && ingress; }
		sqm_start() { sqm_start_default; }
		sqm_cleanup() { ip link del "$DEV"; }
	END
}

# sqm SCRIPT ACTION [VARIABLE=VALUE]...
sqm() {
	env SQM_LIB_DIR="$work/root/usr/lib/sqm" TC=tc IP=ip IFACE=d0 DEV=ifb4d0 UPLINK=19000 DOWNLINK=92000 LINKLAYER=none ZERO_DSCP_INGRESS=1 IGNORE_DSCP_INGRESS=1 "${@:3}" \
		sh -c ". \$SQM_LIB_DIR/$1.qos; sqm_$2"
}
hotplug() { ACTION=$1 DEVICENAME=d0 sh /etc/hotplug.d/net/50-dualpi2; }
line() { printf '%s\n' 'version = 1' "upload = 'bandwidth $1 gateway'" >/etc/dualpi2/d0.toml; }
follower() { pgrep -f '^dualpi2-apply follow --if-asked d0'; }

# A firmware upgrade leaves only what the packages list.
upgrade_firmware() {
	local kept
	mapfile -t kept < <(sed 's|^/||' "$work"/root/lib/upgrade/keep.d/*)
	tar -cf "$work/kept" -C "$work/root" "${kept[@]}" usr/lib/sqm/defaults.sh
	/etc/init.d/dualpi2 stop
	rm -r "${work:?}"/root/{usr,lib} /etc/{init.d,hotplug.d,dualpi2}
	tar -xf "$work/kept" -C "$work/root" --keep-directory-symlink
}

test_sqms_usual_settings_give_the_gateway_line_both_ways() {
	sqm dualpi2 start
	capture dualpi2-testtool send d1 count=3
	tc -s -j qdisc show | check 'map(select(.kind == "dualpi2") | [.options.bandwidth, .options.per, (.options | has("sparse", "nat", "wash")), ."pkts-in-c"]) | sort
		== [[2375000, "src", true, true, false, 0], [11500000, "dst", true, true, true, 3]]'
}

test_the_link_layer_and_the_option_strings_count() {
	sqm dualpi2 start LINKLAYER=atm OVERHEAD=44 STAB_MPU=96 EQDISC_OPTS="ack-filter diffserv4" ELIMIT=500
	says "overhead 44 mpu 96 atm" tc qdisc show dev ifb4d0
	[[ $(tc qdisc show dev d0) == *"limit 500p"*diffserv4*ack-filter* ]]
}

test_sqm_can_ask_for_auto() {
	sqm dualpi2_auto start UPLINK=3000 LINKLAYER=atm OVERHEAD=44 STAB_MPU=96
	sleep 1
	says "bandwidth 3Mbit overhead 44 mpu 96 atm" tc qdisc show dev d0
	says "The capacity up is unknown" dualpi2-apply status d0 /var/run/dualpi2-sqm/d0.toml
	sqm dualpi2_auto stop
	sleep 1
	[[ $(tc qdisc show) != *dualpi2* && ! $(follower) ]]
}

test_after_a_firmware_upgrade_the_log_says_so_and_cake_shapes() {
	line 4mbit
	upgrade_firmware
	PATH=$work/bin ACTION=ifup /bin/sh /etc/hotplug.d/iface/50-dualpi2-missing
	says "d0.toml is not applied" cat /var/log
	rm /etc/dualpi2/d0.toml
	TC_LIB_DIR=/nonexistent sqm dualpi2_auto start LINKLAYER=atm OVERHEAD=44 STAB_MPU=96
	says "so CAKE does" cat /var/log
	tc -j qdisc show | check 'map(select(.kind == "cake").options | [.bandwidth, .flowmode, .overhead, .ingress]) | sort
		== [[2375000, "dual-srchost", 44, false], [11500000, "dual-dsthost", 44, true]]'
	sqm dualpi2_auto stop
	[[ $(tc qdisc show) != *cake* ]]

	# The package managers would stumble over what was kept.
	for package in tc-dualpi2 dualpi2-tools; do "$top/openwrt/dualpi2/preinst" $package | IPKG_INSTROOT=$work/root sh; done
	[[ $(find -L "$work/root" -type f -name '*dualpi2*') == "" && -d /etc/dualpi2 ]]
}

test_a_follower_runs_only_if_asked_and_outlasts_a_kill_a_bad_edit_and_a_redial() {
	line 4mbit
	/etc/init.d/dualpi2 start
	[[ ! -e /var/run/procd/d0 ]]
	line auto
	/etc/init.d/dualpi2 reload
	sleep 1
	kill "$(follower)"
	sleep 7
	line fast
	refuses "" /etc/init.d/dualpi2 reload
	says "d0.toml: line 2" cat /var/log
	follower
	line auto
	new_link
	hotplug remove
	sleep 1
	[[ ! $(follower) ]]
	hotplug move
	sleep 1
	says "This matches" dualpi2-apply status d0
}

test_rules_outlast_the_firewalls_stop_and_their_watcher_ends_with_the_device() {
	require nft
	line 4mbit
	printf '%s\n' '[[rule]]' 'port = 6881' 'tier = "bulk"' >>/etc/dualpi2/d0.toml
	hotplug add
	sleep 1
	# fw4 deletes each table by its name.
	nft delete table inet dualpi2-d0
	sleep 2
	says "This matches" dualpi2-apply status d0
	hotplug remove
	[[ ! -e /var/run/procd/d0:watch && $(nft list tables) != *dualpi2* ]]
}

test_learnt_rates_reach_flash_seldom_and_outlast_a_reboot() {
	line auto
	/etc/init.d/dualpi2 start
	sleep 1
	hotplug remove
	mkdir -p /var/lib/dualpi2/d0
	echo '{"version":1,"capacities":[16e6,null]}' >/var/lib/dualpi2/d0/rates
	hotplug add
	hotplug remove
	[[ ! -e /etc/dualpi2/learnt/d0 ]]
	/etc/init.d/dualpi2 stop
	find /var -mindepth 1 -delete
	/etc/init.d/dualpi2 start
	tc -j qdisc show dev d0 | check '.[0].options.bandwidth > 1.8e6'
	/etc/init.d/dualpi2 stop
}

run_tests "$@"
