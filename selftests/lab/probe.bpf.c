// SPDX-License-Identifier: GPL-2.0

/*
 * Times every packet across the bottleneck. "enter" runs just before the qdisc and "leave" on the
 * far end of its link, so every qdisc is measured alike. src/guest/probe.rs mirrors the maps.
 */

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>

#define SEC(name) __attribute__((section(name), used))
#define ARRAY(name, value_type, entries) \
	struct { \
		int (*type)[BPF_MAP_TYPE_ARRAY]; \
		int (*max_entries)[entries]; \
		__u32 *key; \
		value_type *value; \
	} name SEC(".maps")

static void *(*const lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
static __u64 (*const now_ns)(void) = (void *)BPF_FUNC_ktime_get_ns;
static long (*const redirect_peer)(__u32 ifindex, __u64 flags) = (void *)BPF_FUNC_redirect_peer;
static long (*const pull)(struct __sk_buff *skb, __u32 length) = (void *)BPF_FUNC_skb_pull_data;
static long (*const store)(struct __sk_buff *skb, __u32 offset, const void *from, __u32 length,
			   __u64 flags) = (void *)BPF_FUNC_skb_store_bytes;
static long (*const fix_checksum)(struct __sk_buff *skb, __u32 offset, __u64 from, __u64 to,
				  __u64 size) = (void *)BPF_FUNC_l3_csum_replace;

#define BINS 1536
/* skb->mark holds the arrival time in these units, above a bit for "inside the window". */
#define TICK_SHIFT 7

struct settings {
	__u64 window_start, window_end, client_ifindex;
};

struct flow {
	__u64 to_ect1;
	/* Over the whole run. */
	__u64 bytes, packets, delay_ns;
	/* Of the packets that arrived inside the window. */
	__u64 arrived, departed, marked, window_delay_ns, max_delay_ns;
	/* Microseconds, with 64 bins to each doubling from 64 on. */
	__u64 bins[BINS];
};

ARRAY(settings, struct settings, 1);
ARRAY(flows, struct flow, 256);

static __always_inline struct iphdr *ip_header(struct __sk_buff *skb)
{
	struct iphdr *ip = (void *)(long)skb->data + ETH_HLEN;

	if (skb->protocol != __builtin_bswap16(ETH_P_IP) || (void *)(ip + 1) > (void *)(long)skb->data_end)
		return 0;
	return ip;
}

/* Each flow has a source address of its own. */
static __always_inline struct flow *flow_of(struct iphdr *ip)
{
	__u32 key = ((__u8 *)&ip->saddr)[3];

	return lookup(&flows, &key);
}

SEC("tc") int enter(struct __sk_buff *skb)
{
	struct iphdr *ip = ip_header(skb);
	struct settings *set;
	struct flow *flow;
	__u32 zero = 0;
	__u64 now;
	int inside;

	if (!ip || !(flow = flow_of(ip)) || !(set = lookup(&settings, &zero)))
		return TC_ACT_OK;
	now = now_ns();
	inside = now >= set->window_start && now < set->window_end;
	skb->mark = (now >> TICK_SHIFT) << 1 | inside;
	flow->arrived += inside;

	if (flow->to_ect1 && (ip->tos & 3) == 2) {
		__u16 old = *(__u16 *)ip, new = old ^ __builtin_bswap16(3);

		fix_checksum(skb, ETH_HLEN + __builtin_offsetof(struct iphdr, check), old, new, 2);
		store(skb, ETH_HLEN, &new, 2, 0);
	}
	return TC_ACT_OK;
}

SEC("tc") int leave(struct __sk_buff *skb)
{
	struct iphdr *ip = ip_header(skb);
	struct settings *set;
	struct flow *flow;
	__u32 zero = 0;
	__u64 delay;

	if (!ip && !pull(skb, ETH_HLEN + sizeof(*ip)))
		ip = ip_header(skb);
	if (!ip || !(flow = flow_of(ip)) || !(set = lookup(&settings, &zero)))
		return TC_ACT_SHOT;
	delay = (((now_ns() >> TICK_SHIFT) - (skb->mark >> 1)) & 0x7fffffff) << TICK_SHIFT;
	flow->bytes += skb->len;
	flow->packets++;
	flow->delay_ns += delay;

	if (skb->mark & 1) {
		__u64 micros = delay / 1000, bin = 0;

		for (; micros >= 128 && bin < BINS; micros >>= 1)
			bin += 64;
		bin += micros;
		if (bin < BINS)
			flow->bins[bin]++;
		flow->departed++;
		flow->marked += (ip->tos & 3) == 3;
		flow->window_delay_ns += delay;
		if (delay > flow->max_delay_ns)
			flow->max_delay_ns = delay;
	}
	/* Nothing listens for the unresponsive flows. */
	return ip->protocol == IPPROTO_UDP ? TC_ACT_SHOT : redirect_peer(set->client_ifindex, 0);
}

char licence[] SEC("license") = "GPL";
