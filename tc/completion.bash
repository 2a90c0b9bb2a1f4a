# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Completion for our tools, and for our qdiscs on top of tc's own.

_dualpi2_offer() {
	local word
	for word; do
		[[ $word != "${COMP_WORDS[COMP_CWORD]}"* ]] || COMPREPLY+=("$word")
	done
}

_dualpi2_tc() {
	local previous=${COMP_WORDS[COMP_CWORD - 1]} line=" ${COMP_WORDS[*]:0:COMP_CWORD} "
	local marker=(limit memlimit dscp per flows average class tvf)
	COMPREPLY=()
	if ! [[ $line =~ \ (dualpi2|csaqm|pvpie|pvmark)\  ]]; then
		local theirs=/usr/share/bash-completion/completions/tc
		if ! declare -F _tc >/dev/null && [[ -r $theirs ]]; then
			# shellcheck source=/dev/null
			. "$theirs"
			complete -F _dualpi2_tc tc
		fi
		! declare -F _tc >/dev/null || _tc "$@"
		[[ $line != *" qdisc "* || ! $line =~ \ (root|parent\ [^\ ]+|handle\ [^\ ]+)\ $ ]] || _dualpi2_offer dualpi2 csaqm pvpie pvmark
		return 0
	fi
	case $previous:${BASH_REMATCH[1]} in
	scheduler:*) _dualpi2_offer wrr tshift strict ;;
	aqm:*) _dualpi2_offer pi2 curvy_red ;;
	red_coupling:*) _dualpi2_offer smoothed instant ;;
	marking:*) _dualpi2_offer auto l4s_ect any_ect classic ;;
	per:dualpi2) _dualpi2_offer none src dst ;;
	per:*) _dualpi2_offer flow src dst ;;
	class:* | tvf:*) _dualpi2_offer gold silver background voice ;;
	capacity:*) _dualpi2_offer auto ;;
	bandwidth:*) _dualpi2_offer unlimited ;;
	*:pvmark) _dualpi2_offer "${marker[@]}" ;;
	*:csaqm) _dualpi2_offer "${marker[@]}" core edge default_value threshold max_delay interval capacity ;;
	*:pvpie) _dualpi2_offer "${marker[@]}" core edge default_value target tupdate alpha beta max_burst ecn noecn ;;
	*)
		_dualpi2_offer limit memlimit target tupdate alpha beta max_rtt typical_rtt step_thresh min_qlen_step \
			target_floor no_target_floor idle_reset no_idle_reset link_control no_link_control \
			step_floor no_step_floor ramp wifi coupling_factor drop_on_overload overflow l_drop drop_enqueue drop_dequeue \
			classic_protection scheduler tshift tspeed single_queue dual_queue aqm red_min red_range red_smoothing \
			curviness l4s_ect any_ect marking l4s no_l4s rfc_codepoints no_rfc_codepoints split_gso no_split_gso \
			red_coupling limit_time nqb_limit gateway sparse no_sparse per hosts nat no_nat auto_split_gso no_auto_split_gso shared no_shared \
			histogram no_histogram qprot no_qprot qprot_score nqb no_nqb ecn_first filter_first bandwidth unlimited \
			overhead raw mpu atm ptm noatm ingress egress conservative ipoa-vcmux ipoa-llcsnap bridged-vcmux \
			bridged-llcsnap pppoa-vcmux pppoa-llc pppoe-vcmux pppoe-llcsnap pppoe-ptm bridged-ptm ethernet ether-vlan docsis
		;;
	esac
}

_dualpi2_tools() {
	local devices=(/sys/class/net/*)
	COMPREPLY=()
	case ${1##*/}:$COMP_CWORD:${COMP_WORDS[1]} in
	dualpi2-top:*) _dualpi2_offer --interval --count --sort --first --prometheus --listen --version --help "${devices[@]##*/}" ;;
	*:1:*) _dualpi2_offer start stop status check ;;
	*:[34]:start | *:3:stop) [[ ${COMP_WORDS[COMP_CWORD]} != -* ]] || _dualpi2_offer --dry-run ;;
	*:2:st*) _dualpi2_offer "${devices[@]##*/}" ;;
	esac
}

complete -F _dualpi2_tc tc
complete -o default -F _dualpi2_tools dualpi2-top dualpi2-apply
