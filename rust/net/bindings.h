/* SPDX-License-Identifier: GPL-2.0 */
/* The input of bindgen. The kernel's own bindings have nothing of net/sched. */

#include <linux/rtnetlink.h>
#include <linux/siphash.h>
#include <net/gso.h>
#include <net/pkt_cls.h>

#include "compat.h"

/*
 * The large structures stay opaque: the names that bindgen gives their anonymous unions change
 * with the kernel's version and configuration. Rust reaches their fields by offset.
 */
#define FIELD(name, type, member) \
	RUST_OFFSET_##name = offsetof(type, member), RUST_SIZE_##name = sizeof_field(type, member)
#define CB_FIELD(name, member) \
	RUST_OFFSET_##name = offsetof(struct sk_buff, cb) + offsetof(struct qdisc_skb_cb, member), \
	RUST_SIZE_##name = sizeof_field(struct qdisc_skb_cb, member)

enum {
	FIELD(skb_next, struct sk_buff, next),
	FIELD(skb_len, struct sk_buff, len),
	FIELD(skb_data_len, struct sk_buff, data_len),
	FIELD(skb_priority, struct sk_buff, priority),
	FIELD(skb_hash, struct sk_buff, hash),
	FIELD(skb_protocol, struct sk_buff, protocol),
	FIELD(skb_network_header, struct sk_buff, network_header),
	FIELD(skb_transport_header, struct sk_buff, transport_header),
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
	RUST_OFFSET_PRIVDATA = offsetof(struct Qdisc, privdata),
	FIELD(bstats_bytes, struct gnet_stats_basic_sync, bytes),
	FIELD(bstats_packets, struct gnet_stats_basic_sync, packets),
	FIELD(stab_spec, struct qdisc_size_table, szopts),
	RUST_OFFSET_STAB_DATA = offsetof(struct qdisc_size_table, data),
	FIELD(queue_dev, struct netdev_queue, dev),
	FIELD(dev_mtu, struct net_device, mtu),
	FIELD(dev_hard_header_len, struct net_device, hard_header_len),
	FIELD(dev_ifindex, struct net_device, ifindex),

	RUST_SIZEOF_Qdisc_ops = sizeof(struct Qdisc_ops),
	RUST_SIZEOF_Qdisc_class_ops = sizeof(struct Qdisc_class_ops),
	RUST_SIZEOF_qdisc_watchdog = sizeof(struct qdisc_watchdog),
	RUST_SIZEOF_delayed_work = sizeof(struct delayed_work),
	RUST_SIZEOF_netlink_ext_ack = sizeof(struct netlink_ext_ack),
	RUST_SIZEOF_tcf_result = sizeof(struct tcf_result),

	RUST_FLAGS = COMPAT_FLAGS,
	RUST_UNCOUNTED_SEGMENTS = COMPAT_UNCOUNTED_SEGMENTS,
	RUST_GSO_TCP = SKB_GSO_TCPV4 | SKB_GSO_TCPV6,
	RUST_DROP_GENERIC = COMPAT_DROP(GENERIC),
	RUST_DROP_OVERLIMIT = COMPAT_DROP(OVERLIMIT),
	RUST_DROP_CONGESTED = COMPAT_DROP(CONGESTED),
	RUST_DROP_THRESHOLD = COMPAT_DROP(L4S_STEP_NON_ECN),
	RUST_XMIT_SUCCESS = NET_XMIT_SUCCESS,
	RUST_XMIT_DROP = NET_XMIT_DROP,
	RUST_XMIT_STOLEN = __NET_XMIT_STOLEN,
	RUST_XMIT_BYPASS = __NET_XMIT_BYPASS,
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

#ifdef WITH_TCP
#include <net/tcp.h>

enum {
	FIELD(tcp_now, struct tcp_sock, tcp_mstamp),
	FIELD(tcp_srtt, struct tcp_sock, srtt_us),
	FIELD(tcp_mss, struct tcp_sock, mss_cache),
	FIELD(tcp_cwnd, struct tcp_sock, snd_cwnd),
	FIELD(tcp_out, struct tcp_sock, packets_out),
	FIELD(tcp_sacked, struct tcp_sock, sacked_out),
	FIELD(tcp_lost, struct tcp_sock, lost_out),
	FIELD(tcp_retransmitted, struct tcp_sock, retrans_out),
	FIELD(tcp_delivered, struct tcp_sock, delivered),
	FIELD(tcp_delivered_ce, struct tcp_sock, delivered_ce),
	FIELD(sk_pacing_rate, struct sock, sk_pacing_rate),
	FIELD(sk_pacing_status, struct sock, sk_pacing_status),
	FIELD(sample_acked, struct rate_sample, acked_sacked),
	FIELD(CA_PRIV, struct inet_connection_sock, icsk_ca_priv),
	RUST_SIZEOF_tcp_congestion_ops = sizeof(struct tcp_congestion_ops),
	RUST_PACING_NONE = SK_PACING_NONE,
	RUST_PACING_NEEDED = SK_PACING_NEEDED,
	RUST_CA_RECOVERY = TCP_CA_Recovery,
	RUST_CA_LOSS = TCP_CA_Loss,
	RUST_TCP_SCALABLE = TCP_CONG_NEEDS_ECN | TCP_CONG_NEEDS_ACCECN | TCP_CONG_ECT_1_NEGOTIATION,
};
#endif

void *rust_net_alloc(size_t size);
void rust_net_bstats_add(struct gnet_stats_basic_sync *bstats, u32 bytes, u32 packets);
struct qdisc_size_table *rust_net_size_table(struct Qdisc *sch);
void rust_net_consume_skb(struct sk_buff *skb);
void rust_net_dequeue_drop(struct Qdisc *sch, struct sk_buff *skb, u32 reason);
void rust_net_forget_checksum(struct sk_buff *skb);
void rust_net_free_skb(struct sk_buff *skb);
struct sk_buff *rust_net_gso_segment(struct sk_buff *skb);
void rust_net_init_work(struct delayed_work *work, work_func_t func);
struct sk_buff *rust_net_nlmsg_new(size_t size);
struct nlmsghdr *rust_net_nlmsg_put(struct sk_buff *skb);
void rust_net_nlmsg_end(struct sk_buff *skb, struct nlmsghdr *header);
void rust_net_notify(struct sk_buff *skb, struct Qdisc *sch);
struct sk_buff *rust_net_peeked(struct Qdisc *sch);
void rust_net_put_peeked(struct Qdisc *sch, struct sk_buff *skb);
struct sk_buff *rust_net_take_peeked(struct Qdisc *sch);
void rust_net_schedule_work(struct delayed_work *work, u32 milliseconds);
void rust_net_set_drop_reason(struct sk_buff *skb, u32 reason);
void rust_net_set_pkt_segs(struct sk_buff *skb, u16 segments);
u64 rust_net_siphash(const void *data, size_t size, const siphash_key_t *key);
bool rust_net_skb_shared(const struct sk_buff *skb);
int rust_net_classify(struct sk_buff *skb, const struct tcf_proto *chain, struct tcf_result *result);
void rust_net_tree_lock(struct Qdisc *sch);
void rust_net_tree_unlock(struct Qdisc *sch);
