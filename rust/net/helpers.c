// SPDX-License-Identifier: GPL-2.0

/* The kernel's inline functions and macros that Rust needs, one to a line. */

#include "bindings.h"

#ifndef __BINDGEN__
/* Asserts that the compiler agrees with every offset and size that bindgen found. */
#include "layout_check.h"

MODULE_VERSION("rust-" DUALPI2_VERSION);

/* Tells these modules from mainline's, also where a kernel strips their versions. */
static bool extensions = true;
module_param(extensions, bool, 0444);
MODULE_PARM_DESC(extensions, "Shows that this is the module in Rust, and has no effect");
#endif

void rust_net_bstats_add(struct gnet_stats_basic_sync *bstats, u32 bytes, u32 packets)
{
	_bstats_update(bstats, bytes, packets);
}

struct qdisc_size_table *rust_net_size_table(struct Qdisc *sch)
{
	return rcu_dereference_bh(qdisc_root_bh(sch)->stab);
}

void rust_net_consume_skb(struct sk_buff *skb)
{
	consume_skb(skb);
}

void rust_net_dequeue_drop(struct Qdisc *sch, struct sk_buff *skb, u32 reason)
{
	compat_dequeue_drop(sch, skb, reason);
}

void rust_net_forget_checksum(struct sk_buff *skb)
{
	skb_checksum_complete_unset(skb);
}

void rust_net_free_skb(struct sk_buff *skb)
{
	kfree_skb_reason(skb, SKB_DROP_REASON_QDISC_DROP);
}

struct sk_buff *rust_net_gso_segment(struct sk_buff *skb)
{
	return skb_gso_segment(skb, netif_skb_features(skb) & ~NETIF_F_GSO_MASK);
}

struct sk_buff *rust_net_peeked(struct Qdisc *sch)
{
	return skb_peek(&sch->gso_skb);
}

void rust_net_put_peeked(struct Qdisc *sch, struct sk_buff *skb)
{
	__skb_queue_head(&sch->gso_skb, skb);
}

struct sk_buff *rust_net_take_peeked(struct Qdisc *sch)
{
	return __skb_dequeue(&sch->gso_skb);
}

void rust_net_set_drop_reason(struct sk_buff *skb, u32 reason)
{
	compat_set_drop_reason(skb, reason);
}

void rust_net_set_message(struct netlink_ext_ack *extack, const u8 *text)
{
	extack->_msg = memcpy(compat_extack_buffer(extack), text, COMPAT_EXTACK_ROOM);
}

void rust_net_set_pkt_segs(struct sk_buff *skb, u16 segments)
{
	compat_set_pkt_segs(skb, segments);
}

u64 rust_net_siphash(const void *data, size_t size, const siphash_key_t *key)
{
	return siphash(data, size, key);
}

bool rust_net_module_is_live(const struct module *module)
{
	return READ_ONCE(module->state) == MODULE_STATE_LIVE;
}

struct module *rust_net_unavailable_module(void)
{
	static struct module going = { .state = MODULE_STATE_GOING };

	return &going;
}

bool rust_net_skb_encapsulation(const struct sk_buff *skb)
{
	return skb->encapsulation;
}

u32 rust_net_skb_get_hash(struct sk_buff *skb)
{
	return skb_get_hash(skb);
}

int rust_net_skb_tailroom(const struct sk_buff *skb)
{
	return skb_tailroom(skb);
}

bool rust_net_skb_shared(const struct sk_buff *skb)
{
	return skb_shared(skb);
}

int rust_net_classify(struct sk_buff *skb, const struct tcf_proto *chain, struct tcf_result *result)
{
	return tcf_classify(skb, NULL, chain, result, false);
}

struct Qdisc *rust_net_root_sleeping(const struct Qdisc *sch)
{
	return qdisc_root_sleeping(sch);
}

void rust_net_lock(void *lock)
{
	spin_lock_bh(lock);
}

void rust_net_lock_init(void *lock)
{
	spin_lock_init((spinlock_t *)lock);
}

void rust_net_unlock(void *lock)
{
	spin_unlock_bh(lock);
}

void rust_net_warn_once(void)
{
	WARN_ON_ONCE(1);
}

void rust_net_init_work(struct delayed_work *work, work_func_t func)
{
	INIT_DELAYED_WORK(work, func);
}

struct sk_buff *rust_net_nlmsg_new(size_t size)
{
	return nlmsg_new(size, GFP_KERNEL);
}

struct nlmsghdr *rust_net_nlmsg_put(struct sk_buff *skb)
{
	return nlmsg_put(skb, 0, 0, RTM_NEWQDISC, sizeof(struct tcmsg), NLM_F_REPLACE);
}

void rust_net_nlmsg_end(struct sk_buff *skb, struct nlmsghdr *header)
{
	nlmsg_end(skb, header);
}

void rust_net_notify(struct sk_buff *skb, struct Qdisc *sch)
{
	rtnl_notify(skb, qdisc_net(sch), 0, RTNLGRP_TC, NULL, GFP_KERNEL);
}

void rust_net_schedule_work(struct delayed_work *work, u32 milliseconds)
{
	schedule_delayed_work(work, msecs_to_jiffies(milliseconds));
}

#ifdef FEATURE_fq
struct sk_buff *rust_net_alloc_skb(u32 size)
{
	return alloc_skb(size, GFP_KERNEL_ACCOUNT);
}

void *rust_net_conntrack_get(void)
{
	return COMPAT_CONNTRACK_FIND_GET;
}

void rust_net_conntrack_put(void)
{
	if (IS_MODULE(CONFIG_NF_CONNTRACK))
		compat_symbol_put("nf_conntrack_find_get");
}

bool rust_net_conntrack_tuple(struct nf_conntrack_tuple *tuple, const struct sk_buff *skb)
{
	return nf_ct_get_tuple_skb(tuple, skb);
}

struct nf_conn *rust_net_conntrack_find(void *find_get, const struct net_device *dev, const struct nf_conntrack_tuple *tuple)
{
	const struct nf_conntrack_zone zone = { .id = NF_CT_DEFAULT_ZONE_ID, .dir = NF_CT_DEFAULT_ZONE_DIR };
	struct nf_conntrack_tuple_hash *found = ((typeof(&nf_conntrack_find_get))find_get)(dev_net(dev), &zone, tuple);

	return found ? nf_ct_tuplehash_to_ctrack(found) : NULL;
}

u32 rust_net_connection_mark(const struct nf_conn *ct)
{
	return compat_connection_mark(ct);
}

void rust_net_connection_put(struct nf_conn *ct)
{
	if (IS_ENABLED(CONFIG_NF_CONNTRACK))
		nf_conntrack_put(&ct->ct_general);
}

struct nf_conn *rust_net_skb_connection(const struct sk_buff *skb)
{
	return (struct nf_conn *)skb_nfct(skb);
}
#endif

#ifdef FEATURE_shared
static_assert(sizeof(atomic64_t) == sizeof(s64));

s64 rust_net_atomic_cmpxchg(s64 *word, s64 old, s64 new)
{
	return atomic64_cmpxchg_relaxed((atomic64_t *)word, old, new);
}

s64 rust_net_atomic_read(const s64 *word)
{
	return atomic64_read((const atomic64_t *)word);
}

void rust_net_atomic_set(s64 *word, s64 value)
{
	atomic64_set((atomic64_t *)word, value);
}

struct Qdisc *rust_net_device_root(struct net_device *dev)
{
	return rtnl_dereference(dev->qdisc);
}

struct Qdisc *rust_net_queue_root(struct net_device *dev, u32 queue)
{
	return rtnl_dereference(netdev_get_tx_queue(dev, queue)->qdisc_sleeping);
}
#endif

#ifdef FEATURE_tree
int rust_net_skb_vlan_tag(const struct sk_buff *skb)
{
	return skb_vlan_tag_present(skb) ? skb_vlan_tag_get(skb) : -1;
}

bool rust_net_filter_is_on_hook(const struct tcf_proto *filter)
{
	return filter->chain->block->q && filter->chain->block->q->flags & TCQ_F_INGRESS;
}

void rust_net_choose_queue(struct sk_buff *skb, u16 queue)
{
	if (!skb_at_tc_ingress(skb))
		compat_choose_queue(skb, queue);
}
#endif
