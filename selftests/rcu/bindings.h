/* SPDX-License-Identifier: GPL-2.0 */
/* The input of bindgen. */

#pragma once

#include <net/pkt_sched.h>

enum { RUST_DUMP_WORDS = sizeof(struct gnet_dump) / sizeof(long) };

void rust_rcu_lock(void);
void rust_rcu_unlock(void);
struct net_device *rust_rcu_device(void);
struct Qdisc *rust_rcu_queue_root(struct net_device *dev);
bool rust_rcu_is_ours(struct Qdisc *sch);
struct sk_buff *rust_rcu_message(void);
void rust_rcu_begin(struct sk_buff *skb);
int rust_rcu_dump(struct Qdisc *sch, struct sk_buff *skb);
void rust_rcu_walk(struct Qdisc *sch, struct qdisc_walker *walker);
int rust_rcu_dump_class(struct Qdisc *sch, unsigned long class, struct sk_buff *skb);
int rust_rcu_dump_class_stats(struct Qdisc *sch, unsigned long class, void *dump);
int rust_rcu_begin_stats(struct sk_buff *skb, void *dump);
int rust_rcu_dump_stats(struct Qdisc *sch, void *dump);
int rust_rcu_end_stats(void *dump);
void rust_rcu_free(struct sk_buff *skb);
