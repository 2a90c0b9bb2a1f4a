/* SPDX-License-Identifier: GPL-2.0 */
/* With helpers.c, the input of bindgen. The kernel's own bindings have nothing of net/sched. */

#pragma once

#include <linux/if_vlan.h>
#include <linux/module.h>
#include <linux/netfilter.h>
#include <linux/rtnetlink.h>
#include <linux/siphash.h>
#include <net/netfilter/nf_conntrack_core.h>
#include <net/pkt_cls.h>

#include "compat.h"
#include "field.h"

#define CB_FIELD(name, member) \
	RUST_OFFSET_##name = offsetof(struct sk_buff, cb) + offsetof(struct qdisc_skb_cb, member), \
	RUST_SIZE_##name = sizeof_field(struct qdisc_skb_cb, member)

enum {
	FIELD(skb_next, struct sk_buff, next),
	FIELD(skb_dev, struct sk_buff, dev),
	FIELD(skb_len, struct sk_buff, len),
	FIELD(skb_data_len, struct sk_buff, data_len),
	FIELD(skb_priority, struct sk_buff, priority),
	FIELD(skb_mark, struct sk_buff, mark),
	FIELD(skb_mac_len, struct sk_buff, mac_len),
	FIELD(skb_tc_index, struct sk_buff, tc_index),
	FIELD(skb_hash, struct sk_buff, hash),
	FIELD(skb_protocol, struct sk_buff, protocol),
	FIELD(skb_network_header, struct sk_buff, network_header),
	FIELD(skb_transport_header, struct sk_buff, transport_header),
	FIELD(skb_inner_transport_header, struct sk_buff, inner_transport_header),
	FIELD(skb_end, struct sk_buff, end),
	FIELD(skb_head, struct sk_buff, head),
	FIELD(skb_data, struct sk_buff, data),
	FIELD(skb_truesize, struct sk_buff, truesize),
	CB_FIELD(skb_pkt_len, pkt_len),
	CB_FIELD(skb_private, data),
	RUST_OFFSET_skb_cloned = CLONED_OFFSET,
	RUST_SIZE_skb_cloned = 1,
	RUST_CLONED_MASK = CLONED_MASK,
	FIELD(shinfo_gso_size, struct skb_shared_info, gso_size),
	FIELD(shinfo_gso_segs, struct skb_shared_info, gso_segs),
	FIELD(shinfo_gso_type, struct skb_shared_info, gso_type),
	FIELD(sch_flags, struct Qdisc, flags),
	FIELD(sch_ops, struct Qdisc, ops),
	FIELD(sch_limit, struct Qdisc, limit),
	FIELD(sch_handle, struct Qdisc, handle),
	FIELD(sch_parent, struct Qdisc, parent),
	FIELD(sch_dev_queue, struct Qdisc, dev_queue),
	FIELD(sch_peeked, struct Qdisc, gso_skb.qlen),
	FIELD(sch_qlen, struct Qdisc, q.qlen),
	FIELD(sch_bstats, struct Qdisc, bstats),
	FIELD(sch_backlog, struct Qdisc, qstats.backlog),
	FIELD(sch_drops, struct Qdisc, qstats.drops),
	FIELD(sch_overlimits, struct Qdisc, qstats.overlimits),
	RUST_OFFSET_LOCK = offsetof(struct Qdisc, q.lock),
	RUST_LOCK_SIZE = sizeof(spinlock_t),
	RUST_LOCK_ALIGN = __alignof__(spinlock_t),
	RUST_OFFSET_PRIVDATA = offsetof(struct Qdisc, privdata),
	FIELD(bstats_bytes, struct gnet_stats_basic_sync, bytes),
	FIELD(bstats_packets, struct gnet_stats_basic_sync, packets),
	FIELD(stab_spec, struct qdisc_size_table, szopts),
	RUST_OFFSET_STAB_DATA = offsetof(struct qdisc_size_table, data),
	FIELD(queue_dev, struct netdev_queue, dev),
	FIELD(dev_mtu, struct net_device, mtu),
	FIELD(dev_hard_header_len, struct net_device, hard_header_len),
	FIELD(dev_ifindex, struct net_device, ifindex),
	FIELD(dev_tx_queues, struct net_device, num_tx_queues),
	FIELD(dev_real_tx_queues, struct net_device, real_num_tx_queues),
	FIELD(filter_root, struct tcf_proto, root),
	FIELD(result_class, struct tcf_result, class),
	FIELD(tuple_source, struct nf_conntrack_tuple, src.u3),
	FIELD(tuple_source_port, struct nf_conntrack_tuple, src.u),
	FIELD(tuple_destination, struct nf_conntrack_tuple, dst.u3),
	FIELD(tuple_destination_port, struct nf_conntrack_tuple, dst.u),
	FIELD(tuple_protocol, struct nf_conntrack_tuple, dst.protonum),
	FIELD(tuple_family, struct nf_conntrack_tuple, src.l3num),
	FIELD(dump_skb, struct gnet_dump, skb),
	FIELD(dump_compat_xstats, struct gnet_dump, compat_xstats),
	FIELD(result_classid, struct tcf_result, classid),

	RUST_EXTACK_ROOM = COMPAT_EXTACK_ROOM,
	RUST_FLAGS = COMPAT_FLAGS,
	RUST_MQ_ROOT = TCQ_F_MQROOT,
	RUST_IPV4 = NFPROTO_IPV4,
	RUST_IPV6 = NFPROTO_IPV6,
	RUST_NOTIFY_DONE = NOTIFY_DONE,
	RUST_NLM_F_MULTI = NLM_F_MULTI,
	RUST_RTM_DELQDISC = RTM_DELQDISC,
	RUST_GSO_FRAGLIST = SKB_GSO_FRAGLIST,
	RUST_GSO_TCP = SKB_GSO_TCPV4 | SKB_GSO_TCPV6,
	RUST_DROP_GENERIC = COMPAT_DROP(GENERIC),
	RUST_DROP_OVERLIMIT = COMPAT_DROP(OVERLIMIT),
	RUST_DROP_CONGESTED = COMPAT_DROP(CONGESTED),
	RUST_DROP_THRESHOLD = COMPAT_DROP(L4S_STEP_NON_ECN),
	RUST_XMIT_SUCCESS = NET_XMIT_SUCCESS,
	RUST_XMIT_DROP = NET_XMIT_DROP,
	RUST_XMIT_STOLEN = __NET_XMIT_STOLEN,
	RUST_XMIT_BYPASS = __NET_XMIT_BYPASS,
	RUST_ACT_OK = TC_ACT_OK,
	RUST_ACT_SHOT = TC_ACT_SHOT,
	RUST_ACT_STOLEN = TC_ACT_STOLEN,
	RUST_ACT_QUEUED = TC_ACT_QUEUED,
	RUST_ACT_TRAP = TC_ACT_TRAP,
	RUST_ACT_REDIRECT = TC_ACT_REDIRECT,
	RUST_ACT_CONSUMED = TC_ACT_CONSUMED,
	RUST_TCA_KIND = TCA_KIND,
	RUST_TCA_OPTIONS = TCA_OPTIONS,
	RUST_TCA_XSTATS = TCA_XSTATS,
	RUST_TCA_EXT_WARN_MSG = TCA_EXT_WARN_MSG,
};
