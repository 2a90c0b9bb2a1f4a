# SPDX-License-Identifier: GPL-2.0
---
name: dualpi2
protocol: netlink-raw
protonum: 0
doc: >-
  The netlink attributes of dualpi2 and its kin, for the kernel's ynl tools. The man pages say what each means.
  They belong in the kernel's tc.yaml, of which this repeats only what a request needs.

definitions:
  - name: tcmsg
    type: struct
    members:
      - {name: family, type: u8}
      - {name: pad, type: pad, len: 3}
      - {name: ifindex, type: s32}
      - {name: handle, type: u32}
      - {name: parent, type: u32}
      - {name: info, type: u32}
  - name: tc-dualpi2-xstats
    type: struct
    members:
      - {name: prob, type: u32}
      - {name: delay-c, type: u32}
      - {name: delay-l, type: u32}
      - {name: packets-in-c, type: u32}
      - {name: packets-in-l, type: u32}
      - {name: maxq, type: u32}
      - {name: ecn-mark, type: u32}
      - {name: step-marks, type: u32}
      - {name: credit, type: s32}
      - {name: memory-used, type: u32}
      - {name: max-memory-used, type: u32}
      - {name: memory-limit, type: u32}

attribute-sets:
  - name: attrs
    doc: Those of any qdisc, class or filter.
    attributes:
      - {name: kind, value: 1, type: string}
      - {name: options, value: 2, type: sub-message, sub-message: options-msg, selector: kind}
      - {name: stats, value: 3, type: binary}
      - {name: xstats, value: 4, type: sub-message, sub-message: xstats-msg, selector: kind}
      - {name: stats2, value: 7, type: binary}
      - {name: stab, value: 8, type: binary}
      - {name: pad, value: 9, type: pad}
      - {name: chain, value: 11, type: u32}
      - {name: hw-offload, value: 12, type: u8}
      - {name: ingress-block, value: 13, type: u32}
      - {name: egress-block, value: 14, type: u32}
      - {name: ext-warn-msg, value: 16, type: string}
  - name: dualpi2-attrs
    doc: Mainline's.
    attributes:
      - {name: limit, value: 1, type: u32, doc: "Packets"}
      - {name: memlimit, value: 2, type: u32, doc: "Bytes"}
      - {name: target, value: 3, type: u32, doc: "Microseconds"}
      - {name: tupdate, value: 4, type: u32, doc: "Microseconds"}
      - {name: alpha, value: 5, type: u32, doc: "Hertz times 256"}
      - {name: beta, value: 6, type: u32, doc: "Hertz times 256"}
      - {name: step-packets, value: 7, type: u32, doc: "Packets"}
      - {name: step-time, value: 8, type: u32, doc: "Microseconds"}
      - {name: min-qlen-step, value: 9, type: u32, doc: "Packets"}
      - {name: coupling, value: 10, type: u8}
      - {name: drop-overload, value: 11, type: u8, doc: "0 overflow, 1 drop_on_overload"}
      - {name: drop-early, value: 12, type: u8, doc: "0 drop_dequeue, 1 drop_enqueue"}
      - {name: classic-protection, value: 13, type: u8, doc: "Percent"}
      - {name: ecn-mask, value: 14, type: u8, doc: "1 l4s_ect, 2 any_ect, 3 any_ect"}
      - {name: split-gso, value: 15, type: u8, doc: "0 no_split_gso, 1 split_gso"}
      - {name: extension, value: 8192, type: nest, nested-attributes: dualpi2-extension-attrs}
  - name: dualpi2-extension-attrs
    doc: A dump leaves out those that have their defaults.
    attributes:
      - {name: step-floor, value: 1, type: u8, doc: "0 no_step_floor, 1 step_floor"}
      - {name: scheduler, value: 2, type: u8, doc: "0 wrr, 1 tshift, 2 strict"}
      - {name: tshift, value: 3, type: u32, doc: "Microseconds"}
      - {name: tspeed, value: 4, type: u32}
      - {name: single-queue, value: 5, type: u8, doc: "0 dual_queue, 1 single_queue"}
      - {name: aqm, value: 6, type: u8, doc: "0 pi2, 1 curvy_red"}
      - {name: red-min, value: 7, type: u32, doc: "Microseconds"}
      - {name: red-range, value: 8, type: u32, doc: "Microseconds"}
      - {name: red-smoothing, value: 9, type: u32, doc: "Packets"}
      - {name: curviness, value: 10, type: u32}
      - {name: ramp, value: 11, type: u32, doc: "Microseconds"}
      - {name: fine-coupling, value: 12, type: u32, doc: "Thousandths"}
      - {name: l-drop, value: 13, type: u32, doc: "Percent"}
      - {name: marking, value: 14, type: u8, doc: "0 auto, 1 l4s_ect, 2 classic, 3 any_ect"}
      - {name: no-l4s, value: 15, type: u8, doc: "0 l4s, 1 no_l4s"}
      - {name: rfc-codepoints, value: 16, type: u8, doc: "0 no_rfc_codepoints, 1 rfc_codepoints"}
      - {name: histogram, value: 17, type: u32, doc: "Microseconds"}
      - {name: bandwidth, value: 18, type: u64, doc: "Bytes a second"}
      - {name: overhead, value: 19, type: s32}
      - {name: raw, value: 20, type: u8, doc: "0 raw"}
      - {name: mpu, value: 21, type: u32}
      - {name: framing, value: 22, type: u8, doc: "0 noatm, 1 atm, 2 ptm"}
      - {name: ingress, value: 23, type: u8, doc: "0 egress, 1 ingress"}
      - {name: qprot, value: 24, type: u8, doc: "0 no_qprot, 1 qprot"}
      - {name: nqb, value: 25, type: s64, doc: "A bit for each DSCP"}
      - {name: filter-first, value: 26, type: u8, doc: "0 ecn_first, 1 filter_first"}
      - {name: qprot-score, value: 27, type: u32, doc: "Microseconds"}
      - {name: target-floor, value: 28, type: u32}
      - {name: idle-reset, value: 29, type: u8, doc: "0 no_idle_reset, 1 idle_reset"}
      - {name: link-control, value: 30, type: u8, doc: "0 no_link_control, 1 link_control"}
      - {name: sparse, value: 31, type: u8, doc: "0 no_sparse, 1 sparse"}
      - {name: per, value: 32, type: u8, doc: "0 none, 1 src, 2 dst, 3 pair, 4 busier"}
      - {name: hosts, value: 33, type: u32}
      - {name: nat, value: 34, type: u8, doc: "0 no_nat, 1 nat"}
      - {name: auto-split-gso, value: 35, type: u8, doc: "0 no_auto_split_gso, 1 auto_split_gso"}
      - {name: shared, value: 36, type: u8, doc: "0 no_shared, 1 shared"}
      - {name: gateway, value: 37, type: u8, doc: "0 gateway"}
      - {name: step-bytes, value: 38, type: u32, doc: "Bytes"}
      - {name: red-coupling, value: 39, type: u8, doc: "0 smoothed, 1 instant"}
      - {name: limit-time, value: 40, type: u32, doc: "Microseconds"}
      - {name: nqb-limit, value: 41, type: u32, doc: "Microseconds"}
      - {name: max-flows, value: 42, type: u32}
      - {name: tiers, value: 43, type: u8, doc: "0 besteffort, 1 diffserv3, 2 diffserv4, 3 diffserv8, 4 precedence"}
      - {name: fwmark, value: 44, type: u32}
      - {name: wash, value: 45, type: u8, doc: "0 nowash, 1 wash"}
      - {name: ack-filter, value: 46, type: u8, doc: "0 no-ack-filter, 1 ack-filter, 2 ack-filter-aggressive"}
      - {name: ctmark, value: 47, type: u32}
      - {name: dscp, value: 48, type: u8, doc: "0 no_dscp, 1 dscp"}
  - name: tree-attrs
    doc: A class of dualpi2_tree.
    attributes:
      - {name: leaf, value: 1, type: nest, nested-attributes: dualpi2-attrs}
      - {name: extension, value: 8192, type: nest, nested-attributes: tree-extension-attrs}
  - name: tree-extension-attrs
    doc: A class's own options.
    attributes:
      - {name: least, value: 1, type: u64, doc: "Bytes a second"}
      - {name: suspended, value: 2, type: u8, doc: "0 no_suspended, 1 suspended"}
      - {name: cookie, value: 3, type: u64}
      - {name: carry-l, value: 4, type: u64}
      - {name: carry-classic, value: 5, type: u64}
      - {name: weight, value: 6, type: u32}
      - {name: transparent, value: 7, type: u8, doc: "0 no_transparent, 1 transparent"}
      - {name: spread, value: 8, type: u32}
      - {name: total-memlimit, value: 9, type: u32, doc: "Bytes"}
  - name: classifier-attrs
    doc: The dualpi2 filter. An entry is six words, as steering.rs has them.
    attributes:
      - {name: set, value: 1, type: binary, multi-attr: true}
      - {name: remove, value: 2, type: binary, multi-attr: true}
      - {name: by-source, value: 3, type: u8}
  - name: ppv-attrs
    doc: csaqm, pvpie and pvmark.
    attributes:
      - {name: limit, value: 1, type: u32}
      - {name: memlimit, value: 2, type: u32}
      - {name: dscp, value: 3, type: u32}
      - {name: default-value, value: 4, type: u32}
      - {name: edge, value: 5, type: u8, doc: "0 core, 1 edge"}
      - {name: per, value: 6, type: u8, doc: "0 flow, 1 src, 2 dst"}
      - {name: flows, value: 7, type: u32}
      - {name: average, value: 8, type: u32, doc: "Microseconds"}
      - {name: class, value: 9, type: u8}
      - {name: threshold, value: 11, type: u32, doc: "Microseconds"}
      - {name: max-delay, value: 12, type: u32, doc: "Microseconds"}
      - {name: interval, value: 13, type: u32, doc: "Microseconds"}
      - {name: capacity, value: 14, type: u64, doc: "Bytes a second"}
      - {name: target, value: 15, type: u32, doc: "Microseconds"}
      - {name: tupdate, value: 16, type: u32, doc: "Microseconds"}
      - {name: alpha, value: 17, type: u32, doc: "Hertz times 256"}
      - {name: beta, value: 18, type: u32, doc: "Hertz times 256"}
      - {name: max-burst, value: 19, type: u32, doc: "Microseconds"}
      - {name: ecn, value: 20, type: u8, doc: "0 noecn, 1 ecn"}
      - {name: tvf, value: 10, type: binary, multi-attr: true}
  - name: xstats-attrs
    doc: What follows mainline's statistics.
    attributes:
      - {name: extension, value: 8192, type: nest, nested-attributes: group-attrs}
  - name: group-attrs
    doc: Groups of counters.
    attributes:
      - {name: l-queue, value: 1, type: nest, nested-attributes: counter-attrs}
      - {name: c-queue, value: 2, type: nest, nested-attributes: counter-attrs}
      - {name: overload, value: 3, type: nest, nested-attributes: counter-attrs}
      - {name: qprot, value: 4, type: nest, nested-attributes: counter-attrs}
      - {name: queue, value: 5, type: nest, nested-attributes: counter-attrs}
      - {name: aqm, value: 6, type: nest, nested-attributes: counter-attrs}
      - {name: marker, value: 7, type: nest, nested-attributes: counter-attrs}
      - {name: sparse, value: 8, type: nest, nested-attributes: counter-attrs}
      - {name: hosts, value: 9, type: nest, nested-attributes: counter-attrs}
      - {name: host, value: 10, type: nest, nested-attributes: counter-attrs}
      - {name: tier, value: 11, type: nest, nested-attributes: counter-attrs}
      - {name: ack-filter, value: 12, type: nest, nested-attributes: counter-attrs}
      - {name: node, value: 13, type: nest, nested-attributes: counter-attrs}
      - {name: tree, value: 14, type: nest, nested-attributes: counter-attrs}
  - name: counter-attrs
    doc: Each group has some of these.
    attributes:
      - {name: arrived-packets, value: 1, type: u64}
      - {name: arrived-bytes, value: 2, type: u64}
      - {name: presented-packets, value: 3, type: u64}
      - {name: forwarded-packets, value: 4, type: u64}
      - {name: forwarded-bytes, value: 5, type: u64}
      - {name: marks-step, value: 6, type: u64}
      - {name: marks-coupled, value: 7, type: u64}
      - {name: marks-classic, value: 8, type: u64}
      - {name: marks, value: 9, type: u64}
      - {name: drops-limit, value: 10, type: u64}
      - {name: drops-aqm, value: 11, type: u64}
      - {name: drops-step, value: 12, type: u64}
      - {name: drops-overload, value: 13, type: u64}
      - {name: drops-pushout, value: 14, type: u64}
      - {name: drops-ecn, value: 15, type: u64}
      - {name: drops-not-ecn, value: 16, type: u64}
      - {name: delay-sum-ns, value: 17, type: u64}
      - {name: delay-max-ns, value: 18, type: u64}
      - {name: histogram-range-ns, value: 19, type: u64}
      - {name: active, value: 20, type: u64}
      - {name: episodes, value: 21, type: u64}
      - {name: total-ns, value: 22, type: u64}
      - {name: last-began-ago-ns, value: 23, type: u64}
      - {name: last-ns, value: 24, type: u64}
      - {name: redirected, value: 25, type: u64}
      - {name: pooled, value: 26, type: u64}
      - {name: capacity-bytes-per-s, value: 27, type: u64}
      - {name: ctv, value: 28, type: u64}
      - {name: prob-ppm, value: 29, type: u64}
      - {name: unmarked, value: 30, type: u64}
      - {name: valued, value: 31, type: u64}
      - {name: uncarried, value: 32, type: u64}
      - {name: delay-ns, value: 33, type: u64}
      - {name: memory-used, value: 34, type: u64}
      - {name: link-control-spared, value: 35, type: u64}
      - {name: dropped, value: 36, type: u64}
      - {name: histogram-sum-ns, value: 37, type: u64}
      - {name: over-share, value: 38, type: u64}
      - {name: busy, value: 39, type: u64}
      - {name: delay-l-ns, value: 40, type: u64}
      - {name: delay-c-ns, value: 41, type: u64}
      - {name: tier, value: 42, type: u64}
      - {name: packets-l, value: 43, type: u64}
      - {name: children, value: 44, type: u64}
      - {name: free-class, value: 45, type: u64}
      - {name: histogram, value: 256, type: binary, sub-type: u64}
      - {name: address, value: 257, type: binary, display-hint: ipv6}

sub-messages:
  - name: options-msg
    formats:
      - {value: dualpi2, attribute-set: dualpi2-attrs}
      - {value: dualpi2_tree, attribute-set: tree-attrs}
      - {value: csaqm, attribute-set: ppv-attrs}
      - {value: pvpie, attribute-set: ppv-attrs}
      - {value: pvmark, attribute-set: ppv-attrs}
  - name: xstats-msg
    formats:
      - {value: dualpi2, fixed-header: tc-dualpi2-xstats, attribute-set: xstats-attrs}
      - {value: dualpi2_tree, fixed-header: tc-dualpi2-xstats, attribute-set: xstats-attrs}
      - {value: csaqm, attribute-set: xstats-attrs}
      - {value: pvpie, attribute-set: xstats-attrs}
      - {value: pvmark, attribute-set: xstats-attrs}

operations:
  enum-model: directional
  fixed-header: tcmsg
  list:
    - name: newqdisc
      doc: Add or change a qdisc.
      attribute-set: attrs
      do:
        request: {value: 36, attributes: [kind, options]}
    - name: getqdisc
      doc: Show a qdisc. A request needs NLM_F_ECHO.
      attribute-set: attrs
      do:
        request: {value: 38}
        reply: &qdisc {value: 36, attributes: [kind, options, xstats]}
      dump:
        request: {value: 38}
        reply: *qdisc
