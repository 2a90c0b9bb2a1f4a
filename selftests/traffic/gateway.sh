#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# gateway, shared, auto_split_gso and a BNG, with real TCP.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"

GATEWAY="dualpi2 bandwidth {rate} gateway"
CAKE="cake bandwidth {rate} besteffort dual-srchost nat"
GAME=udp,rate=24kbit,size=86,gaps=poisson,name=game

# A frame takes 0.6 ms at this rate, and a thin flow's packet waits for half of one on average.
test_a_game_waits_for_one_frame_at_most_beside_its_own_hosts_uploads() {
	lab --rate 20mbit --flow "$GAME,host=1" --flow cubic,count=17,host=1 --qdisc "$GATEWAY" --qdisc "dualpi2 bandwidth {rate}"
	runs 'run("dualpi2 bandwidth {rate} gateway") | (traffic("game").mean_ms | near(0.3; 0.25)) and loss("game") == 0 and .classic.reordered == 0 and .utilisation > 0.99'
	runs 'run("dualpi2 bandwidth {rate}") | traffic("game").mean_ms > 10 and loss("game") > 0'
}

test_hosts_get_half_each_and_behind_nat_only_with_nat() {
	lab --rate 20mbit --nat --flow cubic,connections=16,name=sixteen --flow cubic --qdisc "$GATEWAY" --qdisc "$GATEWAY no_nat"
	runs 'run("dualpi2 bandwidth {rate} gateway") | all(rate("sixteen", "cubic"); near(10; 0.03))'
	runs 'run("dualpi2 bandwidth {rate} gateway no_nat") | rate("cubic") < 3'
}

# Three hosts have 6.67 Mb/s each.
test_a_flood_hurts_only_its_own_host() {
	local flood
	for flood in ports=1 ports=5000 ecn=ect1,ports=5000; do
		lab --rate 20mbit --rtt 20ms --qdisc "$GATEWAY" --flow "$GAME,host=1" --flow cubic,host=1 --flow prague --flow "udp,rate=200%,$flood" --duration 30s
		runs 'run | loss("game") == 0 and traffic("game").mean_ms < 0.5 and all(rate("cubic", "prague"); near(6.67; 0.1)) and .utilisation > 0.99'
	done
}

test_prague_keeps_its_delay_and_its_share_among_four_hosts() {
	lab --rate 20mbit --rtt 20ms --flow prague --flow cubic,count=3 --qdisc "$GATEWAY"
	runs 'run | .l4s.mean_ms < 1 and .l4s.lost == 0 and rate("prague") > 4 and rate("prague") < 5.1'
}

test_transmit_queues_share_one_rate_and_one_probability() {
	lab --rate 40mbit --rtt 20ms --warmup 10s --qdisc "dualpi2 bandwidth {rate} shared" --flow prague,queue=1 --flow cubic,count=4,queue=2
	# Taking turns alone would give the first queue half of the link, and so four times a Cubic flow's rate.
	runs 'run | (.utilisation | near(1; 0.01)) and .rate_ratio > 0.6 and .rate_ratio < 2 and .l4s.mean_ms < 1'
}

test_aggregates_left_whole_keep_l_short_and_the_rates_alike() {
	lab --rate 1gbit --rtt 20ms --aggregates --warmup 10s --duration 5s --flow prague,count=5,host=1 --flow cubic,count=5,host=1 --qdisc "$GATEWAY"
	runs 'run | .l4s.mean_ms < 0.5 and .l4s.p99_ms < 1.5 and .rate_ratio > 0.5 and .rate_ratio < 2 and (.utilisation | near(1; 0.01))'
	# An aggregate is one packet to mainline's counter, and many to ours.
	runs 'run.qdisc | ."pkts-in-c" * 3 < ."c-queue"."arrived-packets"'
}

# Two frames take 2.4 ms.
test_subscribers_get_their_rates_beside_a_flooded_one() {
	scenario bng --rate 10mbit
	runs 'run | all(rate("four"), rate("prague") + rate("cubic"), rate("flood"); near(10; 0.02))'
	runs 'run | traffic("prague").mean_ms < 2.4 and loss("prague") == 0 and loss("flood") > 0.45'
}

test_l4s_stays_under_a_millisecond_through_a_full_access_point() {
	lab --rate 100mbit --rtt 20ms --warmup 8s --duration 5s --qdisc access-point --flow prague,count=20 --flow cubic,count=20
	runs 'run | .l4s.mean_ms < 1 and rate("prague") > 0.95 * 2.5 and (.utilisation | near(1; 0.02))'
	lab --rate 100mbit --rtt 20ms --warmup 6s --duration 4s --qdisc access-point --flow prague,count=40 --runs 4
	runs 'mean(.l4s.mean_ms) < 1 and mean(.utilisation) > 0.96'
}

test_a_call_and_a_video_lose_nothing_beside_their_own_hosts_uploads() {
	local upload
	for upload in cubic,count=4 ecn-cubic,count=4 bbr prague udp,rate=200%; do
		lab --rate 20mbit --rtt 20ms --qdisc "$GATEWAY" --qdisc "$CAKE" --flow "$upload,host=1" --flow "$GAME,host=1" --flow video,rate=2mbit,key=4,host=1
		runs '[run("dualpi2 bandwidth {rate} gateway"), run("cake bandwidth {rate} besteffort dual-srchost nat")]
			| all(first | loss("game", "video"); . < 0.002) and (map(traffic("game").mean_ms) | first < last + 0.6)
			and (map(traffic("video").mean_ms) | first < 1.15 * last + 0.6)'
	done
}

test_dctcp_keeps_its_share_though_it_does_not_pace() {
	lab --rate 50mbit --rtt 20ms --warmup 10s --flow dctcp --flow cubic --qdisc "$GATEWAY"
	runs 'run | rate("dctcp") > 20 and rate("dctcp") < 25.5 and .l4s.mean_ms < 1'
}

test_a_marked_call_gets_through_and_a_backup_yields() {
	lab --rate 10mbit --rtt 20ms --qdisc "$GATEWAY diffserv4" --flow cubic,count=3 --flow video,rate=3500kbit,dscp=34 --flow cubic,dscp=1,name=backup
	runs 'run | loss("video") == 0 and rate("backup") > 0.3 and rate("backup") < 0.8 and .utilisation > 0.99'
}

test_the_ack_filter_frees_a_download_from_a_slow_uplink() {
	lab --rate 1mbit --rtt 20ms --qdisc "$GATEWAY ack-filter" --flow cubic,download=50mbit,name=down,host=1 --flow cubic,host=1
	runs 'run | flow("down").download_mbps[0] > 43 and rate("cubic") > 0.45 and .qdisc."ack-filter".dropped > 1000'
}

test_at_fifty_to_one_the_ack_filter_gives_downloads_what_cakes_does() {
	lab --rate 950kbit --rtt 20ms --qdisc "$GATEWAY ack-filter" --qdisc "$CAKE ack-filter" --flow cubic,download=46mbit,count=4,name=down --flow cubic
	runs 'map(flow("down").download_mbps | add) | first > 0.98 * last'
}

test_new_downloads_fill_the_providers_queue_no_more_than_under_cake() {
	scenario downloads
	runs 'mixes("30 starts") | map(traffic("game").p99_ms) | first < last and first > 10'
	runs 'mixes("20 steady") | map(rate("cubic")) | first > 0.99 * last'
}

test_a_call_beside_twenty_bbr_downloads_waits_no_longer_than_under_cake() {
	scenario slow-downloads --qdisc "dualpi2 bandwidth {rate} ingress gateway" --qdisc "${CAKE/src/dst} ingress" --duration 20s --runs 24
	runs 'repeats | map(mean(traffic("call").p99_ms)) | last < first'
	runs 'repeats | map(mean(rate("bbr"))) | last > first'
}

test_the_first_upload_after_a_quiet_spell_is_held_like_any_other() {
	lab --rate 20mbit --rtt 4ms --qdisc "$GATEWAY" --flow udp,rate=8kbit,size=100,stop=1s --flow reno,start=30s --warmup 31s --duration 3s
	runs 'run | traffic("reno").mean_ms < 15'
}

test_new_flows_go_first_beside_seventy_of_their_hosts() {
	lab --rate 20mbit --rtt 40ms --qdisc "$GATEWAY" --flow cubic,count=4,connections=18,host=1 \
		--flow udp,rate=5mbit,size=1228,ports=5000,on=40ms,off=2s,host=1
	runs 'run | traffic("udp").mean_ms < 1 and loss("udp") == 0'
}

test_a_full_flow_table_costs_the_uploads_and_not_the_lookups() {
	lab --rate 20mbit --rtt 40ms --qdisc "$GATEWAY max_flows 64" --flow cubic,count=5,connections=20,host=1 \
		--flow udp,rate=16kbit,size=100,ports=5000,gaps=poisson,host=1
	runs 'run | .qdisc.sparse."drops-pushout" > 100 and loss("udp") < 0.01 and traffic("udp").mean_ms < 2'
}

require nft
run_tests "$@"
