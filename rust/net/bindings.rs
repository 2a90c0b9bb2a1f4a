// SPDX-License-Identifier: GPL-2.0

//! The generated bindings, and the fields of the structures that they leave opaque.

#[allow(
    clippy::all,
    clippy::pedantic,
    clippy::restriction,
    missing_docs,
    unsafe_op_in_unsafe_fn
)]
#[allow(
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    improper_ctypes
)]
mod generated {
    include!(env!("RUST_NET_BINDINGS"));
}

pub(super) use generated::*;

/// Defines a function for each field, from a pointer to the structure to one to the field.
macro_rules! fields {
    ($($name:ident($owner:ty): $type:ty,)*) => {
        kernel::macros::paste! {$(
            const _: () = assert!(size_of::<$type>() == [<RUST_SIZE_ $name>] as usize);

            #[inline(always)]
            pub(super) fn $name(owner: *mut $owner) -> *mut $type {
                owner.wrapping_byte_add([<RUST_OFFSET_ $name>] as usize).cast()
            }
        )*}
    };
}

/// `sk_buff_data_t`: an offset from `head` where that saves space, and else a pointer.
#[cfg(target_pointer_width = "64")]
type DataMark = u32;
#[cfg(not(target_pointer_width = "64"))]
type DataMark = *mut u8;

fields! {
    skb_next(sk_buff): *mut sk_buff,
    skb_len(sk_buff): u32,
    skb_data_len(sk_buff): u32,
    skb_priority(sk_buff): u32,
    skb_hash(sk_buff): u32,
    skb_protocol(sk_buff): u16,
    skb_network_header(sk_buff): u16,
    skb_transport_header(sk_buff): u16,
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
}

#[cfg(with_tcp)]
fields! {
    tcp_now(sock): u64,
    tcp_srtt(sock): u32,
    tcp_mss(sock): u32,
    tcp_cwnd(sock): u32,
    tcp_out(sock): u32,
    tcp_sacked(sock): u32,
    tcp_lost(sock): u32,
    tcp_retransmitted(sock): u32,
    tcp_delivered(sock): u32,
    tcp_delivered_ce(sock): u32,
    sk_pacing_rate(sock): usize,
    sk_pacing_status(sock): u32,
    sample_acked(rate_sample): u32,
}

const _: () = {
    #[cfg(with_tcp)]
    assert!(size_of::<tcp_congestion_ops>() == RUST_SIZEOF_tcp_congestion_ops as usize);
    assert!(size_of::<Qdisc_ops>() == RUST_SIZEOF_Qdisc_ops as usize);
    assert!(size_of::<Qdisc_class_ops>() == RUST_SIZEOF_Qdisc_class_ops as usize);
    assert!(size_of::<qdisc_watchdog>() == RUST_SIZEOF_qdisc_watchdog as usize);
    assert!(size_of::<delayed_work>() == RUST_SIZEOF_delayed_work as usize);
    assert!(size_of::<netlink_ext_ack>() == RUST_SIZEOF_netlink_ext_ack as usize);
    assert!(size_of::<tcf_result>() == RUST_SIZEOF_tcf_result as usize);
};
