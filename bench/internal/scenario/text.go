package scenario

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
)

const (
	textTarget = 500 * time.Millisecond
	textSize   = 160 // Bytes.
)

// groupText measures short data in one large group.
type groupText struct {
	members, rounds int

	cluster *harness.Cluster
	radios  []*radio.Radio // The first one sends.
	stamps  []harness.Timestamper
}

func (g *groupText) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "text",
		Short: "Texts to one large group, and their receipts",
		Long: "Send texts to a group whose members are all registered and affiliated, one text at a time.\n\n" +
			"Times run from the sender's MESSAGE to the kernel's timestamp on the last member's. Then the same\n" +
			"is done with delivery receipts, and timed until the sender has them all. That includes the radios' own work.",
	}
	CountFlag(cmd.Flags(), &g.members, "members", 1000, 1, "members who get each text")
	CountFlag(cmd.Flags(), &g.rounds, "rounds", 20, 1, "texts of each kind")
	return cmd
}

func (g *groupText) Run(ctx context.Context, env *harness.Environment, r *report.Report) (err error) {
	system := harness.SystemOfGroups(1, g.members+1)
	system.Settings = map[string]any{"message_lifetime": "10m"} // A later key, so the cluster is at version 2 once it is provisioned.
	g.cluster, err = env.Start(ctx, system)
	if err != nil {
		return err
	}
	defer g.cluster.Close()
	g.radios, g.stamps = make([]*radio.Radio, g.members+1), make([]harness.Timestamper, g.members+1)
	if err := harness.ForUsers(ctx, 0, len(g.radios), g.affiliate); err != nil {
		return err
	}

	var reached, reachedWithReceipts, confirmed report.Histogram
	spent, err := g.cluster.Meter(func() error { return g.sendAll(ctx, &reached, nil) })
	if err != nil {
		return err
	}
	if err := g.sendAll(ctx, &reachedWithReceipts, &confirmed); err != nil {
		return err
	}
	r.Spread("text", "text to the last member", &reached).WantMax(textTarget)
	r.Value("text_server_cpu", "server CPU a text", report.Milliseconds(spent.Server())/float64(g.rounds), "ms")
	r.Spread("text_with_receipts", "the same, asking for receipts", &reachedWithReceipts).WantMax(textTarget)
	r.Spread("receipts", "text to its last receipt", &confirmed)
	return nil
}

func (g *groupText) affiliate(ctx context.Context, user int) (err error) {
	g.radios[user], err = g.cluster.Register(ctx, user, func(cfg *radio.Config) { cfg.Tap = g.stamps[user].Tap })
	if err != nil {
		return err
	}
	return g.radios[user].Affiliate(ctx, harness.GroupID(0))
}

// sendAll asks for receipts unless confirmed is nil. Each text finds the cluster at rest.
func (g *groupText) sendAll(ctx context.Context, reached, confirmed *report.Histogram) error {
	for round := range g.rounds {
		if _, err := g.cluster.SettledTotal(ctx, commitBytesMetric); err != nil {
			return err
		}
		send := func(ctx context.Context) error { return g.send(ctx, reached, confirmed) }
		if err := harness.Step(ctx, fmt.Sprint("text ", round+1), send); err != nil {
			return err
		}
	}
	return nil
}

func (g *groupText) send(ctx context.Context, reached, confirmed *report.Histogram) error {
	began := time.Now()
	text := fmt.Sprint(began.UnixNano(), strings.Repeat(".", textSize))[:textSize]
	sent := g.stamps[0].Next(harness.SIPMessage(harness.Sent, "MESSAGE ", text))
	var received []harness.Timestamp
	for user := 1; user <= g.members; user++ {
		received = append(received, g.stamps[user].Next(harness.SIPMessage(harness.Received, "MESSAGE ", text)))
	}
	id, err := g.radios[0].SendShortData(ctx, radio.ShortData{Group: harness.GroupID(0), Text: text, WantsDelivery: confirmed != nil})
	if err != nil {
		return err
	}
	if err := harness.RecordSpan(ctx, reached, sent, received...); err != nil || confirmed == nil {
		return err
	}
	for from := map[string]bool{}; len(from) < g.members; {
		receipt, err := g.radios[0].Receipts.Await(ctx, func(r radio.Receipt) bool { return r.ID == id })
		if err != nil {
			return fmt.Errorf("%d of %d receipts have come: %w", len(from), g.members, err)
		}
		from[receipt.From] = true
	}
	confirmed.Record(time.Since(began))
	return nil
}
