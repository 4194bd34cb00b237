package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/client/radio"
	"holdfast/internal/platform/wake"
)

const (
	// frameBytes is a frame of AMR-WB at 12.65 kbit/s (RFC 4867 4.3).
	frameBytes = 33
	// lostAfter is how long the last packets are awaited.
	lostAfter = 2 * time.Second
)

// voice measures the relay, with one talker in each group.
type voice struct {
	groups, members int
	duration        time.Duration

	sinceDue, sinceSent, unread histogram
}

func (v *voice) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "voice",
		Short: "Group calls, each with one talker",
		Long: "Relay voice in group calls, each with one talker who sends a packet every 20 ms.\n\n" +
			"The talkers are spread evenly over those 20 ms. A packet's delay ends when the kernel\n" +
			"hands it to a listener's socket.",
	}
	countFlag(cmd.Flags(), &v.groups, "groups", 5, 1, "group calls")
	countFlag(cmd.Flags(), &v.members, "members", 100, 2, "members of each group, the talker included")
	durationFlag(cmd.Flags(), &v.duration)
	return cmd
}

func (v *voice) run(ctx context.Context, l *lab, r *report) error {
	rig, err := l.start(ctx, systemOfGroups(v.groups, v.members))
	if err != nil {
		return err
	}
	defer rig.close()
	talkers, err := v.assemble(ctx, rig)
	if err != nil {
		return err
	}

	frames := int(v.duration / radio.FrameTime)
	load := schedule{events: frames * v.groups, over: time.Duration(frames) * radio.FrameTime}
	spent, err := rig.meter(func() error {
		var failure error
		err := load.run(ctx, func(packet int, due time.Time) {
			failure = cmp.Or(failure, talkers[packet%v.groups].Send(stampedFrame(due)))
		})
		return cmp.Or(err, failure)
	})
	if err != nil {
		return err
	}
	expected := load.events * (v.members - 1)
	delivered := v.awaitPackets(ctx, expected)

	r.count("delivered", "packets delivered", delivered)
	r.count("lost", "packets lost", expected-delivered)
	r.value("loss", "loss", 100*float64(expected-delivered)/float64(expected), "%")
	r.value("rate", "delivery rate", float64(delivered)/spent.wall.Seconds(), "packets/s")
	if delivered > 0 {
		r.value("cpu_per_packet", "server CPU a delivered packet", 1000*milliseconds(spent.server())/float64(delivered), "µs")
	}
	r.spread("delay", "one-way delay, from when due", &v.sinceDue)
	r.spread("server_delay", "one-way delay, from when sent", &v.sinceSent).partOf(mouthToEar)
	if backlog := v.unread.percentile(100); delivered < expected && backlog > lostAfter/2 {
		r.warn("The generator was a limit: it left packets unread for %v, so the loss may be its own.", backlog.Round(time.Millisecond))
	}
	spent.account(r)
	load.account(r)
	return nil
}

// assemble fills the groups, and returns their talkers, who have the floor.
func (v *voice) assemble(ctx context.Context, rig *rig) ([]*radio.Call, error) {
	calls := make([]*radio.Call, v.groups*v.members)
	if err := forUsers(ctx, 0, len(calls), func(ctx context.Context, user int) (err error) {
		calls[user], err = rig.join(ctx, user, user/v.members, func(cfg *radio.Config) { cfg.OnVoice = v.hear })
		return err
	}); err != nil {
		return nil, err
	}
	// Only now, because a talker who stays silent soon loses the floor.
	talkers := make([]*radio.Call, v.groups)
	return talkers, forUsers(ctx, 0, len(calls), func(ctx context.Context, user int) (err error) {
		if user%v.members == 0 {
			talkers[user/v.members] = calls[user]
			_, err = calls[user].RequestFloor(ctx)
		}
		return err
	})
}

// stampedFrame returns a frame that says when it was due, and that it is being sent now.
func stampedFrame(due time.Time) []byte {
	frame := make([]byte, frameBytes)
	binary.BigEndian.PutUint64(frame, uint64(due.UnixNano()))
	binary.BigEndian.PutUint64(frame[8:], uint64(time.Now().UnixNano()))
	return frame
}

func (v *voice) hear(_ *radio.Call, packet radio.Voice) {
	if len(packet.Payload) != frameBytes {
		return // Damaged, so lost.
	}
	since := func(stamp []byte) time.Duration {
		return packet.At.Sub(time.Unix(0, int64(binary.BigEndian.Uint64(stamp))))
	}
	v.unread.record(time.Since(packet.At))
	v.sinceSent.record(since(packet.Payload[8:]))
	v.sinceDue.record(since(packet.Payload))
}

// awaitPackets returns how many packets have come, once that is all of them or the rest are lost.
func (v *voice) awaitPackets(ctx context.Context, expected int) int {
	ctx, cancel := context.WithTimeout(ctx, lostAfter)
	defer cancel()
	for v.sinceDue.count() < expected {
		if wake.Sleep(ctx, radio.FrameTime) != nil {
			break
		}
	}
	return v.sinceDue.count()
}
