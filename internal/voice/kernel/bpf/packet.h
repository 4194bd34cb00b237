// Reads and rewrites the headers of an RTP packet: Ethernet, IPv4 or IPv6, UDP, and the start of RTP.
//
// The program must load without CAP_PERFMON, which would let the node read the kernel's memory. Older verifiers then refuse direct
// access to a packet, and a narrow write to a word of the stack. So it goes through helpers, and its callers keep no struct on the stack.

#pragma once

#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <stdbool.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>

#include "tables.h"

// The program neither fragments nor learns a path's MTU. With its headers, this much fits the 576 bytes that any path takes (RFC 791).
#define MAX_RTP_SIZE 512

#define DONT_FRAGMENT 0x4000
#define FRAGMENT_FIELDS 0x3fff

// rtp is the fixed header (RFC 3550 5.1).
struct rtp {
	__u8 flags, marker_and_type;
	__be16 sequence;
	__be32 timestamp, ssrc;
};

// The padding aligns the IP header.
struct frame4 {
	__u16 padding;
	struct ethhdr ethernet;
	struct iphdr ip;
	struct udphdr udp;
	struct rtp rtp;
};

struct frame6 {
	__u16 padding;
	struct ethhdr ethernet;
	union {
		struct ipv6hdr ip;
		__be32 first_word;
	};
	struct udphdr udp;
	struct rtp rtp;
};

union frame {
	struct frame4 v4;
	struct frame6 v6;
};

#define IP_SIZE (settings.ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr))
#define UDP_OFFSET (ETH_HLEN + IP_SIZE)
#define CHECKSUM_OFFSET (UDP_OFFSET + offsetof(struct udphdr, check))
#define RTP_OFFSET (UDP_OFFSET + sizeof(struct udphdr))

// headers is all that differs between a packet and its copies.
struct headers {
	struct address from, to;
	__be16 from_port, to_port;
	__u8 to_mac[ETH_ALEN], from_mac[ETH_ALEN];
	__u32 class_and_label; // IPv4's type of service, or all of IPv6's first word but the version.
	__u8 rtp_flags, marker_and_type;
	__u8 hop_limit;
};

static __always_inline __u32 class_and_label_of(__u8 traffic_class)
{
	return settings.ipv6 ? (__u32)traffic_class << 20 : traffic_class;
}

// fold returns the ones' complement sum of the 16-bit parts of a sum of words (RFC 1071 2).
static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16);
}

static __always_inline __u16 sum_of_ipv4(const struct iphdr *ip)
{
	const __u32 *words = (const __u32 *)ip;
	return fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]);
}

// read_upper takes what both families share, and reports whether the packet is of a size to relay, and for a media port.
static __always_inline bool read_upper(const struct __sk_buff *skb, const struct ethhdr *ethernet, const struct udphdr *udp,
				       const struct rtp *rtp, struct headers *h)
{
	__u16 port = bpf_ntohs(udp->dest);
	if (port < settings.first_port || port > settings.last_port)
		return false;
	if (bpf_ntohs(udp->len) != skb->len - UDP_OFFSET)
		return false;
	__builtin_memcpy(h->to_mac, ethernet->h_dest, ETH_ALEN);
	__builtin_memcpy(h->from_mac, ethernet->h_source, ETH_ALEN);
	h->from_port = udp->source;
	h->to_port = udp->dest;
	h->rtp_flags = rtp->flags;
	h->marker_and_type = rtp->marker_and_type;
	return true;
}

static __always_inline bool read_ipv4(struct __sk_buff *skb, struct frame4 *f, struct headers *h, struct rtp *rtp)
{
	if (skb->protocol != bpf_htons(ETH_P_IP) || bpf_skb_load_bytes(skb, 0, &f->ethernet, sizeof(*f) - sizeof(f->padding)))
		return false;
	if (f->ip.protocol != IPPROTO_UDP || f->ip.version != 4 || f->ip.ihl != sizeof(f->ip) / 4)
		return false;
	if ((f->ip.frag_off & bpf_htons(FRAGMENT_FIELDS)) || bpf_ntohs(f->ip.tot_len) != skb->len - ETH_HLEN || sum_of_ipv4(&f->ip) != 0xffff)
		return false;
	h->from.words[0] = f->ip.saddr;
	h->to.words[0] = f->ip.daddr;
	h->class_and_label = f->ip.tos;
	h->hop_limit = f->ip.ttl;
	*rtp = f->rtp;
	return read_upper(skb, &f->ethernet, &f->udp, &f->rtp, h);
}

static __always_inline bool read_ipv6(struct __sk_buff *skb, struct frame6 *f, struct headers *h, struct rtp *rtp)
{
	if (skb->protocol != bpf_htons(ETH_P_IPV6) || bpf_skb_load_bytes(skb, 0, &f->ethernet, sizeof(*f) - sizeof(f->padding)))
		return false;
	if (f->ip.nexthdr != IPPROTO_UDP || f->ip.version != 6 || f->ip.payload_len != f->udp.len)
		return false;
	if (f->udp.check == 0) // RFC 8200 8.1
		return false;
	h->from = *(struct address *)&f->ip.saddr;
	h->to = *(struct address *)&f->ip.daddr;
	h->class_and_label = bpf_ntohl(f->first_word) & 0x0fffffff;
	h->hop_limit = f->ip.hop_limit;
	*rtp = f->rtp;
	return read_upper(skb, &f->ethernet, &f->udp, &f->rtp, h);
}

// read_headers reports whether a packet is one whole datagram with a payload, for a media port of this host.
static __always_inline bool read_headers(struct __sk_buff *skb, union frame *frame, struct headers *h, struct rtp *rtp)
{
	if (skb->len <= RTP_OFFSET + sizeof(*rtp) || skb->len > RTP_OFFSET + MAX_RTP_SIZE)
		return false;
	if (skb->pkt_type != PACKET_HOST || skb->vlan_present || skb->gso_size)
		return false;
	return settings.ipv6 ? read_ipv6(skb, &frame->v6, h, rtp) : read_ipv4(skb, &frame->v4, h, rtp);
}

static __always_inline void fill_common(const struct __sk_buff *skb, struct ethhdr *ethernet, struct udphdr *udp, const struct headers *h)
{
	__builtin_memcpy(ethernet->h_dest, h->to_mac, ETH_ALEN);
	__builtin_memcpy(ethernet->h_source, h->from_mac, ETH_ALEN);
	ethernet->h_proto = skb->protocol;
	udp->source = h->from_port;
	udp->dest = h->to_port;
	udp->len = bpf_htons(skb->len - UDP_OFFSET);
}

// write_ipv4 leaves the identification at 0, which a datagram that is never fragmented may (RFC 6864 4.1).
static __always_inline long write_ipv4(struct __sk_buff *skb, struct frame4 *f, const struct headers *h)
{
	f->ip.version = 4;
	f->ip.ihl = sizeof(f->ip) / 4;
	f->ip.tos = h->class_and_label;
	f->ip.tot_len = bpf_htons(skb->len - ETH_HLEN);
	f->ip.id = 0;
	f->ip.frag_off = bpf_htons(DONT_FRAGMENT);
	f->ip.ttl = h->hop_limit;
	f->ip.protocol = IPPROTO_UDP;
	f->ip.saddr = h->from.words[0];
	f->ip.daddr = h->to.words[0];
	f->ip.check = 0;
	f->ip.check = ~sum_of_ipv4(&f->ip);
	fill_common(skb, &f->ethernet, &f->udp, h);
	return bpf_skb_store_bytes(skb, 0, &f->ethernet, ETH_HLEN + sizeof(f->ip) + offsetof(struct udphdr, check), 0);
}

static __always_inline long write_ipv6(struct __sk_buff *skb, struct frame6 *f, const struct headers *h)
{
	f->first_word = bpf_htonl(6U << 28 | h->class_and_label);
	f->ip.payload_len = bpf_htons(skb->len - UDP_OFFSET);
	f->ip.nexthdr = IPPROTO_UDP;
	f->ip.hop_limit = h->hop_limit;
	*(struct address *)&f->ip.saddr = h->from;
	*(struct address *)&f->ip.daddr = h->to;
	fill_common(skb, &f->ethernet, &f->udp, h);
	return bpf_skb_store_bytes(skb, 0, &f->ethernet, ETH_HLEN + sizeof(f->ip) + offsetof(struct udphdr, check), 0);
}

// sums is what a packet's present headers add to its UDP checksum.
struct sums {
	__u16 addresses, ports;
	__be16 start_of_rtp;
};

static __always_inline struct sums sums_of(const struct headers *h)
{
	__u64 addresses = (__u64)h->from.words[0] + h->to.words[0];
	__u32 ports = h->from_port + h->to_port;
	if (settings.ipv6) {
		addresses += (__u64)h->from.words[1] + h->from.words[2] + h->from.words[3];
		addresses += (__u64)h->to.words[1] + h->to.words[2] + h->to.words[3];
	}
	return (struct sums){fold(addresses), ports + (ports >> 16), bpf_htons(h->rtp_flags << 8 | h->marker_and_type)};
}

// rewrite gives a packet other headers, and reports whether it could.
//
// The UDP checksum is amended (RFC 1624), so a packet that came damaged stays damaged. That takes steps, because a packet
// whose checksum is left to the hardware has only the pseudo-header's sum in that field. A checksum of 0 is none, and stays.
static __always_inline bool rewrite(struct __sk_buff *skb, union frame *frame, struct sums *present, const struct headers *h)
{
	const __u64 flags = sizeof(__sum16) | BPF_F_MARK_MANGLED_0;
	const struct sums was = *present;
	const struct sums now = sums_of(h);

	*present = now;
	if (settings.ipv6 ? write_ipv6(skb, &frame->v6, h) : write_ipv4(skb, &frame->v4, h))
		return false;
	if (bpf_l4_csum_replace(skb, CHECKSUM_OFFSET, was.addresses, now.addresses, flags | BPF_F_PSEUDO_HDR))
		return false;
	if (now.ports != was.ports && bpf_l4_csum_replace(skb, CHECKSUM_OFFSET, was.ports, now.ports, flags))
		return false;
	if (now.start_of_rtp == was.start_of_rtp)
		return true;
	if (bpf_skb_store_bytes(skb, RTP_OFFSET, &h->rtp_flags, sizeof(now.start_of_rtp), 0))
		return false;
	return bpf_l4_csum_replace(skb, CHECKSUM_OFFSET, was.start_of_rtp, now.start_of_rtp, flags) == 0;
}
