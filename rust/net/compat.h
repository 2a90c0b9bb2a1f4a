/* SPDX-License-Identifier: GPL-2.0 */
/* Every difference between the supported kernels, 6.1 to 7.3. */

#include <linux/version.h>
#include <net/pkt_sched.h>
#if __has_include(<net/gso.h>)
#include <net/gso.h>
#endif

#if __has_include(<net/dropreason-qdisc.h>)
#define COMPAT_DROP(name) QDISC_DROP_##name
#define compat_set_drop_reason tcf_set_qdisc_drop_reason
#elif LINUX_VERSION_CODE < KERNEL_VERSION(6, 8, 0)
#define COMPAT_DROP(name) SKB_DROP_REASON_QDISC_DROP
#define compat_set_drop_reason(skb, reason) ((void)0)
#else
#define COMPAT_DROP(name) SKB_DROP_REASON_QDISC_DROP
#define compat_set_drop_reason tcf_set_drop_reason
#endif

#ifdef TCQ_F_DEQUEUE_DROPS
#define COMPAT_FLAGS TCQ_F_DEQUEUE_DROPS
#define compat_dequeue_drop qdisc_dequeue_drop
#define compat_set_pkt_segs(skb, segs) (qdisc_skb_cb(skb)->pkt_segs = (segs))
#else
#define COMPAT_FLAGS 0
#define compat_dequeue_drop(sch, skb, reason) kfree_skb_reason(skb, reason)
#define compat_set_pkt_segs(skb, segs) ((void)0)
#endif

#ifdef NETLINK_MAX_FMTMSG_LEN
#define COMPAT_EXTACK_ROOM NETLINK_MAX_FMTMSG_LEN
#define compat_extack_buffer(extack) ((extack)->_msg_buf)
#else
/* Read after the RTNL is let go, so two refusals at once can mix. The last byte stays zero. */
#define COMPAT_EXTACK_ROOM 80
#define compat_extack_buffer(extack) ({ static char buffer[COMPAT_EXTACK_ROOM]; buffer; })
#endif

#ifdef CONFIG_NET_EGRESS
#define compat_choose_queue(skb, queue) (netdev_xmit_skip_txqueue(true), skb_set_queue_mapping(skb, queue))
#else
#define compat_choose_queue(skb, queue) ((void)0)
#endif

#if IS_MODULE(CONFIG_NF_CONNTRACK)
#define COMPAT_CONNTRACK_FIND_GET (rcu_access_pointer(nf_ct_hook) ? __symbol_get("nf_conntrack_find_get") : NULL)
#elif IS_BUILTIN(CONFIG_NF_CONNTRACK)
#define COMPAT_CONNTRACK_FIND_GET nf_conntrack_find_get
#else
#define COMPAT_CONNTRACK_FIND_GET NULL
#endif

#ifdef CONFIG_NF_CONNTRACK_MARK
#define compat_connection_mark(ct) READ_ONCE((ct)->mark)
#else
#define compat_connection_mark(ct) 0
#endif

#ifdef CONFIG_MODULE_UNLOAD
#define compat_symbol_put __symbol_put
#else
#define compat_symbol_put(name) ((void)0)
#endif
