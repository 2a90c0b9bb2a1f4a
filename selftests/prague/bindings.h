/* SPDX-License-Identifier: GPL-2.0 */
/* The input of bindgen. */

#include <net/tcp.h>

#include "../../rust/net/field.h"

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
	RUST_PACING_NONE = SK_PACING_NONE,
	RUST_PACING_NEEDED = SK_PACING_NEEDED,
	RUST_CA_RECOVERY = TCP_CA_Recovery,
	RUST_CA_LOSS = TCP_CA_Loss,
	RUST_TCP_SCALABLE = TCP_CONG_NEEDS_ECN | TCP_CONG_NEEDS_ACCECN | TCP_CONG_ECT_1_NEGOTIATION,
};
