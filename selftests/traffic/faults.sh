#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The judge of `dualpi2-top --subscriber`: it stages random faults, and times the round trips for itself.
#
# DUALPI2_SEED and DUALPI2_CASES choose the draw. The default has no link on which a packet takes a tenth of the
# round trip: there a median can be one packet off by chance, as `make matrix PARTS=faults` now and then shows.
# shellcheck disable=SC2154 # between and one_of assign by name.

# shellcheck source=selftests/traffic/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=selftests/sides.sh
. "$(dirname "$0")/../sides.sh"
require dualpi2-apply dualpi2-top nsenter ping busybox tcpdump
load_ours
modprobe tcp_prague

KINDS=(plan node subscriber_side internet_side nothing)

# These set a variable, since a subshell would not move the generator on. Rates are in kb/s.
between() { printf -v "$1" %d $(($2 + RANDOM % ($3 - $2 + 1))); }
one_of() { printf -v "$1" %s "${@:2+RANDOM%($#-1):1}"; }
mbit() { printf '%d.%03d' $(($1 / 1000)) $(($1 % 1000)); }

# draw KIND
draw() {
	between family 0 1
	between way 0 1
	between flows 1 3
	one_of congestion cubic cubic bbr prague
	one_of down 5000 10000 15000 25000 50000
	one_of up 2000 5000 10000 20000
	between near 1 25
	between far 4 70
	between part 15 60
	between buffer 30 400
	between loss 20 60
	between node_part 60 150
	one_of full site mast
	one_of form slow slow lossy
	plan=$((way ? up : down)) fault='' steps=("choose=$congestion")
	local slow=$((plan * part / 100))
	case $1:$form in
	# The buffer holds the packets that netem only delays, and so many milliseconds more.
	*_side:slow) fault="rate ${slow}kbit limit $((slow * (buffer + far) / 12000 + 4))" ;;
	# BBR would fill the plan all the same, and so would Cubic on a short path.
	*_side:lossy) fault="loss $((loss / 10)).$((loss % 10))%" steps=(choose=cubic) flows=1 far=$((far + 40)) ;;
	nothing:*) steps+=("limit=$((slow * 125 / flows))") ;;
	esac
}

stage() {
	local -A rates=([site]=900000 [mast]=300000) netem=([access0]='' [access1]='' [core0]='' [core1]='')
	local from=(server home) to=("${HOME_AT[family]}" "${SERVER_AT[family]}") nth
	case $1 in
	node) rates[$full]=$((plan * node_part / 100)) ;;
	subscriber_side) netem[access$way]=$fault ;;
	internet_side) netem[core$way]=$fault ;;
	esac
	local site=(900 900) mast=(300 300)
	site[way]=$(mbit "${rates[site]}") mast[way]=$(mbit "${rates[mast]}")
	provide "$(node site "${site[@]}" "$(node mast "${mast[@]}")")" \
		"caller,,mast,$(mbit "$down"),$(mbit "$up"),${HOME_AT[0]},${HOME_AT[1]}," \
		"neighbour,,mast,$([[ $1 == node ]] && echo 200,200 || echo 3,3),${NEIGHBOUR_AT[0]},${NEIGHBOUR_AT[1]},"
	impair access "delay $((near * 500))us ${netem[access0]}" "delay $((near * 500))us ${netem[access1]}"
	impair core "delay $((far * 500))us ${netem[core1]}" "delay $((far * 500))us ${netem[core0]}"
	for ((nth = 0; nth < flows; nth++)); do
		transfer "${from[way]}" "${to[way]}" "${steps[@]}"
		jobs+=("$!")
	done
	# Unless it is to fill a node, the neighbour has a fault of its own, and keeps off the caller's links.
	from=(server access) to=("${NEIGHBOUR_AT[family]}" "${SERVER_AT[family]}")
	[[ $1 == node ]] || from[0]=core to[1]=${CORE_AT[family]}
	transfer "${from[way]}" "${to[way]}"
	jobs+=("$!")
}

# pings ADDRESS: the round trips of five seconds, from the shaper's own address. The usual ping spins, which stalls virtual time.
pings() { busybox ping -i 0.02 -w 5 "$1" | sed -n 's/.*time=\([0-9.]*\) ms.*/\1/p' || true; }

# crossings DEVICE HOST ROUND_TRIP: how long the caller's data takes between the two, plus the idle way back.
crossings() {
	local capture=(timeout 5 tcpdump -Z root -ttnS --immediate-mode -s 160 -B 20000 "host ${HOME_AT[family]} and greater 500" -i)
	at "$2" "${capture[@]}" in >"$work/at-host" 2>/dev/null &
	"${capture[@]}" "$1" >"$work/at-shaper" 2>/dev/null || true
	wait $! || true
	awk -v idle="$3" '{ time = $1; $1 = "" } NR == FNR { seen[$0] = time; next }
		$0 in seen { print 1000 * sqrt((time - seen[$0]) ^ 2) + idle / 2 }' "$work"/at-{host,shaper}
}

# witness KIND ADDRESS DEVICE HOST ROUND_TRIP: the true round trips of the side that this kind of fault is on.
# In a slow link pings would take the places of data, and so change its queue.
witness() {
	if [[ $kind == "$1" && $fault == rate* ]]; then crossings "${@:3}"; else pings "$2"; fi | jq -sc sort
}

# judge NUMBER: prints a case as JSON.
judge() {
	local kind=${KINDS[$1 % 5]} jobs=() witnesses=()
	draw "$kind"
	local is_lossy=false
	[[ $fault != loss* ]] || is_lossy=true
	stage "$kind" >/dev/null
	sleep 10
	witness subscriber_side "${WITNESS_AT[family]}" d0 home "$near" >"$work/near" &
	witnesses+=("$!")
	witness internet_side "${SERVER_AT[family]}" up0 server "$far" >"$work/far" &
	witnesses+=("$!")
	dualpi2-top --subscriber caller --json >"$work/report"
	wait "${witnesses[@]}"
	kill "${jobs[@]}"
	wait "${jobs[@]}" || true
	jq -c --arg kind "$kind" --arg full "$full" --argjson way "$way" --argjson flows "$flows" --argjson is_lossy $is_lossy \
		--slurpfile near "$work/near" --slurpfile far "$work/far" \
		--arg staged "$1 $kind: way $way at $plan kb/s, $flows of ${steps[*]}, $near and $far ms $fault" '
		def rank($share): .[0] | .[length * $share | ceil - 1];
		# Each figure has the truth, and whether it may be unknown: for want of samples, or where a sender that
		# answers only with its next packet has them further apart than the error that is allowed.
		# Beyond 50 ms apart, the ACKs of the receiver may have waited for its timer too.
		(12 * $flows / [.down, .up][$way].mbps) as $gap |
		def hides($trips; $is_sender): $gap > if $is_sender then [2, ($trips | rank(0.5)) / 10] | max else 50 end;
		[hides($near; $way == 1), hides($far; $way == 0)] as [$hides_near, $hides_far] |
		{$staged, sentence, is_confident, is_right: (.limit == $kind and ($kind != "node" or .limit_node == $full)),
		medians: [[.subscriber_rtt_ms, ($near | rank(0.5)), $hides_near],
			[.internet_rtt_ms, ($far | rank(0.5)), $hides_far]],
		p95s: [[.subscriber_rtt_p95_ms, ($near | rank(0.95)), $hides_near or $is_lossy],
			[.internet_rtt_p95_ms, ($far | rank(0.95)), $hides_far or $is_lossy]]}' "$work/report"
}

# shellcheck disable=SC2016
CLOSE='def is_close: .[0] != null and (.[0] - .[1] | fabs) <= ([2, .[1] / 10] | max);
	def is_rightly_unknown: .[0] == null and .[2];'

test_the_sentence_names_the_staged_fault_and_the_round_trips_are_true() {
	local number
	lay_sides
	RANDOM=${DUALPI2_SEED:-3}
	for ((number = 0; number < ${DUALPI2_CASES:-5}; number++)); do judge $number; done >"$work/cases"
	jq -sr "$CLOSE"'(.[] | select((.is_right and all(.medians[], .p95s[]; is_close)) | not) | "# \(.)"),
		"# Of \(length) staged faults",
		"# \(map(select(.is_right)) | length) named rightly",
		"# \(map(select(.is_right and .is_confident)) | length) named rightly, and with confidence",
		"# \(map(select(.is_confident and (.is_right | not))) | length) named wrongly with confidence",
		"# \([.[].medians[] | select(is_close)] | length) medians close",
		"# \([.[].medians[] | select(.[0] == null)] | length) medians unknown",
		"# \([.[].p95s[] | select(is_close)] | length) p95s close",
		"# \([.[].p95s[] | select(.[0] == null)] | length) p95s unknown"' "$work/cases" >&3
	jq -sc . "$work/cases" | check '(map(select(.is_right)) | length) >= length * 0.9 and all(.is_right or (.is_confident | not))
		and all(.[] | .medians[], .p95s[]; is_close or is_rightly_unknown) and ([.[].medians[][0] | numbers] | length) >= length * 1.8' "$CLOSE"
}

run_tests "$@" 3>&1
