// The tables that user space shares with the program. It writes all but the counters, mostly through mmap.

#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>

#include <bpf/bpf_helpers.h>

// A continuation's mark has 18 bits for an index of listeners. Index 0 is never used, and ends a list.
#define MAX_LISTENERS (1 << 18)
#define MAX_SENDERS (1 << 15)

// An IPv4 address is in the first word, and the others are zero.
struct address {
	__be32 words[4];
};

// flow is where a leg's voice comes from, and the port that it comes to.
struct flow {
	struct address remote, local;
	__be16 remote_port, local_port;
};

// rule says which of a sender's packets the kernel relays. It is read and written as one word.
struct rule {
	__be32 ssrc;       // The last that user space has seen. A packet with another is relayed, and then passed up.
	__u16 format;      // Listeners with the same one are sent the packet.
	__u8 payload_type; // As the sender numbers that format.
	__u8 pass_up;      // User space wants every packet, after it has been relayed.
} __attribute__((aligned(8)));

// counters only rise, and wrap round.
struct counters {
	__u32 kept;    // Packets that came, and were not passed up.
	__u32 sent;    // Packets to listeners.
	__u32 failed;  // Packets to listeners that the interface refused.
	__u32 limited; // Packets beyond the sender's rate.
	__u32 lost;    // Sequence numbers that were skipped.
	__u32 marked;  // Packets that were relayed, and then passed up.
};

// sender is a leg that the others of its call hear. Times are nanoseconds of CLOCK_MONOTONIC.
struct sender {
	struct rule rule;
	__u64 expires; // The end of the lease.
	__u32 revoked; // It has lost the floor, so no lease counts.
	__u32 call, leg;
	__u32 first; // The head of its call's list.

	__u64 full_at; // The token bucket, as the time at which it will be full.
	__u64 last_arrival;
	__be32 last_ssrc;
	__u16 last_sequence;
	__u16 counting; // The two above are set.
	struct counters counters;

	__u32 tick;           // How long one unit of its RTP timestamps lasts. With 0, jitter is not measured.
	__u32 last_timestamp; // Of the packet that came at last_arrival.
	__u64 jitter;         // RFC 3550 6.4.1
};

// listener is an entry of a call's list. Only next ever changes while the entry is in the list.
struct listener {
	__u32 next;
	__u32 call, leg;
	struct address address;
	__be16 port, local_port;
	__u16 format;
	__u8 next_hop[ETH_ALEN];
	__u8 payload_type; // Above 127, the sender's stays.
} __attribute__((aligned(8))); // As an array map spaces its values.

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_SENDERS);
	__type(key, struct flow);
	__type(value, __u32);
} flows SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_SENDERS);
	__type(key, __u32);
	__type(value, struct sender);
} senders SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_LISTENERS);
	__type(key, __u32);
	__type(value, struct listener);
} listeners SEC(".maps");

// constants are fixed before the program is loaded, so the verifier removes the code for the other family.
struct constants {
	__u64 interval; // Between a sender's packets, at its highest rate.
	__u64 burst;    // How far ahead of that rate it may be, as a time.
	__u16 first_port, last_port;
	__u8 ipv6;
	__u8 loopback;
	__u8 traffic_class;
};

const volatile struct constants settings;
