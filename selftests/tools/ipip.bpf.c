// SPDX-License-Identifier: GPL-2.0

/* Wraps IPv4 in IPv4, as container networks do. Making room leaves an aggregate's gso_segs at zero. */

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>

#define SEC(name) __attribute__((section(name), used))

static long (*const load)(struct __sk_buff *skb, __u32 offset, void *to,
			  __u32 length) = (void *)BPF_FUNC_skb_load_bytes;
static long (*const store)(struct __sk_buff *skb, __u32 offset, const void *from, __u32 length,
			   __u64 flags) = (void *)BPF_FUNC_skb_store_bytes;
static long (*const make_room)(struct __sk_buff *skb, __s32 length, __u32 mode,
			       __u64 flags) = (void *)BPF_FUNC_skb_adjust_room;

/* The outer checksum is left wrong: splitting works it out anew, and nothing here unwraps a packet. */
SEC("tc") int wrap(struct __sk_buff *skb)
{
	struct iphdr outer;

	if (skb->protocol != __builtin_bswap16(ETH_P_IP) || load(skb, ETH_HLEN, &outer, sizeof(outer)) ||
	    make_room(skb, sizeof(outer), BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV4))
		return TC_ACT_OK;
	outer.protocol = IPPROTO_IPIP;
	outer.tot_len = __builtin_bswap16(__builtin_bswap16(outer.tot_len) + sizeof(outer));
	store(skb, ETH_HLEN, &outer, sizeof(outer), 0);
	return TC_ACT_OK;
}

char licence[] SEC("license") = "GPL";
