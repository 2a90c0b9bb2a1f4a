// SPDX-License-Identifier: GPL-2.0

//! The generated bindings, and the fields of the structures that they leave opaque.

include!("field.rs");

/// `sk_buff_data_t`: an offset from `head` where that saves space, and else a pointer.
#[cfg(target_pointer_width = "64")]
type DataMark = u32;
#[cfg(not(target_pointer_width = "64"))]
type DataMark = *mut u8;

fields! {
    skb_next(sk_buff): *mut sk_buff,
    skb_dev(sk_buff): *mut net_device,
    skb_len(sk_buff): u32,
    skb_data_len(sk_buff): u32,
    skb_priority(sk_buff): u32,
    skb_mark(sk_buff): u32,
    skb_mac_len(sk_buff): u16,
    skb_tc_index(sk_buff): u16,
    skb_hash(sk_buff): u32,
    skb_protocol(sk_buff): u16,
    skb_network_header(sk_buff): u16,
    skb_transport_header(sk_buff): u16,
    skb_inner_transport_header(sk_buff): u16,
    skb_end(sk_buff): DataMark,
    skb_head(sk_buff): *mut u8,
    skb_data(sk_buff): *mut u8,
    skb_truesize(sk_buff): u32,
    skb_pkt_len(sk_buff): u32,
    skb_private(sk_buff): [u8; 20],
    skb_cloned(sk_buff): u8,
    shinfo_gso_size(skb_shared_info): u16,
    shinfo_gso_segs(skb_shared_info): u16,
    shinfo_gso_type(skb_shared_info): u32,
    sch_flags(Qdisc): u32,
    sch_ops(Qdisc): *const Qdisc_ops,
    sch_limit(Qdisc): u32,
    sch_handle(Qdisc): u32,
    sch_parent(Qdisc): u32,
    sch_dev_queue(Qdisc): *mut netdev_queue,
    sch_peeked(Qdisc): u32,
    sch_qlen(Qdisc): u32,
    sch_bstats(Qdisc): gnet_stats_basic_sync,
    sch_backlog(Qdisc): u32,
    sch_drops(Qdisc): u32,
    sch_overlimits(Qdisc): u32,
    bstats_bytes(gnet_stats_basic_sync): u64,
    bstats_packets(gnet_stats_basic_sync): u64,
    stab_spec(qdisc_size_table): tc_sizespec,
    queue_dev(netdev_queue): *mut net_device,
    dev_mtu(net_device): u32,
    dev_hard_header_len(net_device): u16,
    dev_ifindex(net_device): i32,
    dev_tx_queues(net_device): u32,
    dev_real_tx_queues(net_device): u32,
    filter_root(tcf_proto): *mut u8,
    result_class(tcf_result): usize,
    tuple_source(nf_conntrack_tuple): [u8; 16],
    tuple_source_port(nf_conntrack_tuple): [u8; 2],
    tuple_destination(nf_conntrack_tuple): [u8; 16],
    tuple_destination_port(nf_conntrack_tuple): [u8; 2],
    tuple_protocol(nf_conntrack_tuple): u8,
    tuple_family(nf_conntrack_tuple): u16,
    dump_skb(gnet_dump): *mut sk_buff,
    dump_compat_xstats(gnet_dump): i32,
    result_classid(tcf_result): u32,
}

/// The parent of a root qdisc. The macro is too large for an enumerator of type `int`.
pub(super) const TC_H_ROOT: u32 = u32::MAX;

/// A qdisc's private area.
pub(super) fn qdisc_priv(sch: *mut Qdisc) -> *mut u8 {
    sch.wrapping_byte_add(RUST_OFFSET_PRIVDATA as usize).cast()
}
