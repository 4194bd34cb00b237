package scenario

import (
	"cmp"
	"context"
	"encoding/binary"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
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

	sinceDue, sinceSent, unread report.Histogram
}

func (v *voice) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "voice",
		Short: "Group calls, each with one talker",
		Long: "Relay voice in group calls, each with one talker who sends a packet every 20 ms.\n\n" +
			"The talkers are spread evenly over those 20 ms. A packet's delay ends when the kernel\n" +
			"hands it to a listener's socket.",
	}
	CountFlag(cmd.Flags(), &v.groups, "groups", 5, 1, "group calls")
	CountFlag(cmd.Flags(), &v.members, "members", 100, 2, "members of each group, the talker included")
	durationFlag(cmd.Flags(), &v.duration)
	return cmd
}

func (v *voice) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	cluster, err := env.Start(ctx, harness.SystemOfGroups(v.groups, v.members))
	if err != nil {
		return err
	}
	defer cluster.Close()
	talkers, err := v.joinAll(ctx, cluster)
	if err != nil {
		return err
	}

	frames := int(v.duration / radio.FrameTime)
	load := harness.Schedule{Events: frames * v.groups, Over: time.Duration(frames) * radio.FrameTime}
	spent, err := cluster.Meter(func() error {
		var failure error
		err := load.Run(ctx, func(packet int, due time.Time) {
			failure = cmp.Or(failure, talkers[packet%v.groups].Send(stampedFrame(due)))
		})
		return cmp.Or(err, failure)
	})
	if err != nil {
		return err
	}
	expected := load.Events * (v.members - 1)
	delivered := v.awaitPackets(ctx, expected)

	r.Count("delivered", "packets delivered", delivered)
	r.Count("lost", "packets lost", expected-delivered)
	r.Value("loss", "loss", 100*float64(expected-delivered)/float64(expected), "%")
	r.Value("rate", "delivery rate", float64(delivered)/spent.Wall.Seconds(), "packets/s")
	if delivered > 0 {
		r.Value("cpu_per_packet", "server CPU a delivered packet", 1000*report.Milliseconds(spent.Server())/float64(delivered), "µs")
	}
	r.Spread("delay", "one-way delay, from when due", &v.sinceDue)
	r.Spread("server_delay", "one-way delay, from when sent", &v.sinceSent).PartOf(report.MouthToEar)
	if backlog := v.unread.Percentile(100); delivered < expected && backlog > lostAfter/2 {
		r.Warn("The generator was a limit: it left packets unread for %v, so the loss may be its own.", backlog.Round(time.Millisecond))
	}
	spent.AddTo(r)
	load.AddTo(r)
	return nil
}

// joinAll fills the groups, and returns their talkers, who have the floor.
func (v *voice) joinAll(ctx context.Context, cluster *harness.Cluster) ([]*radio.Call, error) {
	calls := make([]*radio.Call, v.groups*v.members)
	if err := harness.ForUsers(ctx, 0, len(calls), func(ctx context.Context, user int) (err error) {
		calls[user], err = cluster.Join(ctx, user, user/v.members, func(cfg *radio.Config) { cfg.OnVoice = v.onVoice })
		return err
	}); err != nil {
		return nil, err
	}
	// Only now, because a talker who stays silent soon loses the floor.
	talkers := make([]*radio.Call, v.groups)
	return talkers, harness.ForUsers(ctx, 0, len(calls), func(ctx context.Context, user int) (err error) {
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

func (v *voice) onVoice(_ *radio.Call, packet radio.Voice) {
	if len(packet.Payload) != frameBytes {
		return // Damaged, so lost.
	}
	since := func(stamp []byte) time.Duration {
		return packet.At.Sub(time.Unix(0, int64(binary.BigEndian.Uint64(stamp))))
	}
	v.unread.Record(time.Since(packet.At))
	v.sinceSent.Record(since(packet.Payload[8:]))
	v.sinceDue.Record(since(packet.Payload))
}

// awaitPackets returns how many packets have come, once that is all of them or the rest are lost.
func (v *voice) awaitPackets(ctx context.Context, expected int) int {
	ctx, cancel := context.WithTimeout(ctx, lostAfter)
	defer cancel()
	for v.sinceDue.Count() < expected {
		if wake.Sleep(ctx, radio.FrameTime) != nil {
			break
		}
	}
	return v.sinceDue.Count()
}
