// Relays voice as it enters an interface (TC ingress), for the senders and listeners that user space has listed.
// Any other packet goes on to the host unchanged. The program uses no helper that needs a GPL licence.

#include <linux/pkt_cls.h>

#include "packet.h"
#include "tables.h"

// Version 2, with no padding, extension or contributing source (RFC 3550 5.1). Other headers are for user space to check.
#define PLAIN_RTP 0x80
// A packet that is passed up after it has been relayed gets this, which is version 3. No valid packet has it.
#define RELAYED_RTP 0xc0

#define MARKER_BIT 0x80
#define HOP_LIMIT 64
// A larger step in the sequence numbers is a sender that has restarted, and no loss (RFC 3550 A.1).
#define MAX_DROPOUT 3000
#define MAX_MISORDER 100
// A larger change of the transit time, in nanoseconds, is a sender whose timestamps have jumped, or a new stream, and no jitter.
#define MAX_TRANSIT_STEP 1000000000

// One run visits at most so many listeners, and then queues the packet again as a continuation. Otherwise a large group would
// hold the core for milliseconds, in which the interface's queue cannot drain and other calls wait.
#define LISTENERS_IN_A_RUN 64
// A continuation has this tag in its mark, and the index of the next listener below it. No mark comes over a wire.
#define CONTINUATION 0x48f40000

#define READ_ONCE(field) (*(const volatile typeof(field) *)&(field))

// fan_out is one packet on its way through a call's listeners.
struct fan_out {
	struct headers received, next;
	struct sums sums;
	union frame frame;
	struct rtp rtp;
	struct flow flow;
	struct rule rule;
	__u32 cursor, call, leg;
	__u32 sent, failed;
	bool addressed; // The packet has a listener's headers, and has not been sent with them yet.
	bool spoilt;    // A rewrite has failed half-way.
};

// A core runs the program for one packet at a time.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__uint(value_size, sizeof(struct fan_out));
} fan_outs SEC(".maps");

struct run {
	struct __sk_buff *skb;
	struct fan_out *fan_out;
};

static __always_inline struct sender *sender_of(struct fan_out *f)
{
	f->flow.remote = f->received.from;
	f->flow.local = f->received.to;
	f->flow.remote_port = f->received.from_port;
	f->flow.local_port = f->received.to_port;
	__u32 *index = bpf_map_lookup_elem(&flows, &f->flow);
	return index ? bpf_map_lookup_elem(&senders, index) : NULL;
}

static __always_inline void count(__u32 *counter, __u32 packets)
{
	if (packets)
		__sync_fetch_and_add(counter, packets);
}

// count_loss is for packets of any payload type, since events and comfort noise share their numbers with speech (RFC 4733 2.1).
static __always_inline void count_loss(struct sender *s, const struct rtp *rtp, bool is_speech)
{
	__u16 sequence = bpf_ntohs(rtp->sequence);
	__s16 advance = (__s16)(sequence - s->last_sequence);
	bool same_stream = s->counting && rtp->ssrc == s->last_ssrc;

	if (!same_stream && !is_speech) // It may be RTCP.
		return;
	if (same_stream && advance <= 0 && advance >= -MAX_MISORDER)
		return;
	if (same_stream && advance > 0 && advance <= MAX_DROPOUT)
		count(&s->counters.lost, advance - 1);
	s->last_ssrc = rtp->ssrc;
	s->last_sequence = sequence;
	s->counting = true;
}

static __always_inline void measure_jitter(struct sender *s, const struct fan_out *f, __u64 now)
{
	__u32 timestamp = bpf_ntohl(f->rtp.timestamp);
	__s64 change = (__s64)(now - s->last_arrival) - (__s64)(__s32)(timestamp - s->last_timestamp) * s->tick;
	__u64 step = change < 0 ? -change : change;
	bool follows = s->last_arrival && !(f->rtp.marker_and_type & MARKER_BIT);

	if (s->tick && follows && step < MAX_TRANSIT_STEP)
		s->jitter += step / 16 - s->jitter / 16;
	s->last_timestamp = timestamp;
}

static __always_inline bool take_token(struct sender *s, __u64 now)
{
	__u64 full_at = (s->full_at > now ? s->full_at : now) + settings.interval;
	if (full_at > now + settings.burst)
		return false;
	s->full_at = full_at;
	return true;
}

static __always_inline void send_copy(struct __sk_buff *skb, struct fan_out *f)
{
	if (!f->addressed)
		return;
	if (bpf_clone_redirect(skb, skb->ifindex, 0) == 0)
		f->sent++;
	else
		f->failed++;
	f->addressed = false;
}

static __always_inline bool readdress(struct __sk_buff *skb, struct fan_out *f, const struct headers *h)
{
	f->spoilt = !rewrite(skb, &f->frame, &f->sums, h);
	return !f->spoilt;
}

// set_shared sets what all copies of a packet share.
static __always_inline void set_shared(struct headers *h, const struct headers *received)
{
	h->from = received->to;
	__builtin_memcpy(h->from_mac, received->to_mac, ETH_ALEN);
	h->class_and_label = class_and_label_of(settings.traffic_class);
	h->hop_limit = HOP_LIMIT;
	h->rtp_flags = PLAIN_RTP;
}

static __always_inline void address_to(struct headers *h, const struct listener *l, const struct headers *received)
{
	h->to = l->address;
	h->from_port = l->local_port;
	h->to_port = l->port;
	__builtin_memcpy(h->to_mac, l->next_hop, ETH_ALEN);
	h->marker_and_type = received->marker_and_type;
	if (l->payload_type < MARKER_BIT)
		h->marker_and_type = (received->marker_and_type & MARKER_BIT) | l->payload_type;
}

// visit_listener returns 1 to end the loop. It only addresses the packet: the last listener can then have the packet itself, and no copy.
static long visit_listener(__u64 turn __attribute__((unused)), const struct run *run)
{
	struct __sk_buff *skb = run->skb;
	struct fan_out *f = run->fan_out;
	const struct listener *l = bpf_map_lookup_elem(&listeners, &f->cursor);

	// A run that stood still for long can find that its entry has gone to another call.
	if (!l || READ_ONCE(l->call) != f->call) {
		f->cursor = 0;
		return 1;
	}
	f->cursor = READ_ONCE(l->next);
	if (l->format == f->rule.format && l->leg != f->leg) {
		send_copy(skb, f);
		address_to(&f->next, l, &f->received);
		f->addressed = readdress(skb, f, &f->next);
	}
	return f->spoilt || f->cursor == 0;
}

// finish decides what becomes of the packet itself, after a run.
static __always_inline int finish(struct __sk_buff *skb, struct fan_out *f, struct sender *s)
{
	bool pass_up = f->rule.pass_up || f->rtp.ssrc != f->rule.ssrc;

	if (f->spoilt) {
		f->failed++;
		return TC_ACT_SHOT;
	}
	if (f->cursor == 0 && !pass_up) {
		count(&s->counters.kept, 1);
		f->sent += f->addressed;
		return f->addressed ? (int)bpf_redirect(skb->ifindex, 0) : TC_ACT_SHOT;
	}
	send_copy(skb, f);
	if (f->cursor == 0)
		f->received.rtp_flags = RELAYED_RTP;
	if (!readdress(skb, f, &f->received))
		return TC_ACT_SHOT;
	if (f->cursor == 0) {
		count(&s->counters.marked, 1);
		return TC_ACT_UNSPEC;
	}
	skb->mark = CONTINUATION | f->cursor;
	// A redirect to the ingress drops the packet's route, without which the kernel refuses a loopback address.
	return (int)bpf_redirect(skb->ifindex, settings.loopback ? 0 : BPF_F_INGRESS);
}

// admit counts a packet that has just come from a sender, and reports whether it may go on.
static __always_inline bool admit(struct sender *s, const struct fan_out *f, __u64 now)
{
	measure_jitter(s, f, now);
	s->last_arrival = now;
	if (take_token(s, now))
		return true;
	count(&s->counters.kept, 1);
	count(&s->counters.limited, 1);
	return false;
}

// TC_ACT_UNSPEC gives a packet to the next filter, which may be another node's, and in the end to the host.
SEC("tc")
int relay(struct __sk_buff *skb)
{
	const __u64 only = 0;
	struct fan_out *f = bpf_map_lookup_elem(&fan_outs, &only);

	if (!f || !read_headers(skb, &f->frame, &f->received, &f->rtp))
		return TC_ACT_UNSPEC;
	struct sender *s = sender_of(f);
	if (!s)
		return TC_ACT_UNSPEC;

	*(__u64 *)&f->rule = *(const volatile __u64 *)&s->rule;
	bool is_speech = f->rtp.flags == PLAIN_RTP && (f->rtp.marker_and_type & ~MARKER_BIT) == f->rule.payload_type;
	bool continues = (skb->mark & ~(MAX_LISTENERS - 1)) == CONTINUATION;
	__u64 now = bpf_ktime_get_ns();

	if (!continues)
		count_loss(s, &f->rtp, is_speech);
	if (!is_speech || READ_ONCE(s->revoked) || now >= READ_ONCE(s->expires))
		return TC_ACT_UNSPEC;
	if (!continues && !admit(s, f, now))
		return TC_ACT_SHOT;

	f->sums = sums_of(&f->received);
	set_shared(&f->next, &f->received);
	f->cursor = continues ? skb->mark & (MAX_LISTENERS - 1) : s->first;
	f->call = s->call;
	f->leg = s->leg;
	f->sent = f->failed = 0;
	f->addressed = f->spoilt = false;
	skb->mark = 0;
	struct run run = {skb, f};
	bpf_loop(LISTENERS_IN_A_RUN, visit_listener, &run, 0);

	int verdict = finish(skb, f, s);
	count(&s->counters.sent, f->sent);
	count(&s->counters.failed, f->failed);
	return verdict;
}
