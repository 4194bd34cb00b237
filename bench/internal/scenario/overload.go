package scenario

import (
	"context"
	"errors"
	"net"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"holdfast/bench/internal/harness"
	"holdfast/bench/internal/report"
	"holdfast/internal/client/phones"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

const (
	shortfallTarget = 20 // Percent of the peak rate.
	emergencyTarget = 300 * time.Millisecond
	lateTarget      = 0.1 // Percent of the emergency calls.

	generatorGCPercent = 1000

	rampStart, rampFactor = 200, 1.3
)

// overload measures a cluster that is offered several times what it can do.
type overload struct {
	pairs, held, emergencies int
	times, peak              int
	duration                 time.Duration

	callers            []*phones.Terminal
	invitations        []string // The body of each caller's INVITEs.
	serial             int
	completed, refused atomic.Int64
	setUp              report.Histogram
	late               atomic.Int64
	failed             harness.Failures
}

func (o *overload) Command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "overload",
		Short:       "Emergency and established calls, while ordinary ones are offered past capacity",
		Annotations: onlyLocal,
		Long: "Raise the rate of private calls until the cluster completes no more, and then offer a multiple of\n" +
			"that peak. Meanwhile radios hold some calls, and make emergency private calls at a fixed rate.\n\n" +
			"The ordinary calls come from minimal clients that reuse their nonce, never retransmit, and ignore\n" +
			"Retry-After. One is completed when its BYE is answered. An emergency call includes its challenge.",
	}
	CountFlag(cmd.Flags(), &o.times, "times", 5, 1, "the multiple of the peak to offer")
	CountFlag(cmd.Flags(), &o.peak, "peak", 0, 0, "calls a second to take for the peak, in place of finding it")
	CountFlag(cmd.Flags(), &o.pairs, "pairs", 150, 1, "pairs of ordinary caller and callee")
	CountFlag(cmd.Flags(), &o.held, "held", 20, 1, "established calls")
	CountFlag(cmd.Flags(), &o.emergencies, "emergencies", 20, 1, "emergency calls a second")
	durationFlag(cmd.Flags(), &o.duration)
	return cmd
}

func (o *overload) Run(ctx context.Context, env *harness.Environment, r *report.Report) error {
	cluster, err := env.Start(ctx, harness.SystemOfUsers(2*o.pairs+4*o.held))
	if err != nil {
		return err
	}
	defer cluster.Close()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	if err := o.connect(ctx, cluster); err != nil {
		return err
	}
	radios, held := make([]*radio.Radio, 4*o.held), make([]*radio.Call, o.held)
	if err := harness.ForUsers(ctx, 0, len(radios), func(ctx context.Context, i int) (err error) {
		radios[i], err = cluster.Register(ctx, 2*o.pairs+i, func(cfg *radio.Config) { cfg.Answering = radio.AutoAnswer })
		return err
	}); err != nil {
		return err
	}
	if err := harness.ForUsers(ctx, 0, o.held, func(ctx context.Context, i int) (err error) {
		held[i], err = radios[2*i].CallUser(ctx, radios[2*i+1].User())
		return err
	}); err != nil {
		return err
	}
	cluster.YieldToGenerator()
	// The generator's heap is small and its garbage plenty, so its collector would take CPU from the nodes.
	defer debug.SetGCPercent(debug.SetGCPercent(generatorGCPercent))
	peak := float64(o.peak)
	if peak == 0 {
		peak, err = o.findPeak(ctx)
		if err != nil {
			return err
		}
	}

	load, urgent := harness.AtRate(float64(o.times)*peak, o.duration), harness.AtRate(float64(o.emergencies), o.duration)
	var rate float64
	spent, err := cluster.Meter(func() error {
		var calls sync.WaitGroup
		defer calls.Wait()
		calls.Go(func() {
			_ = urgent.Run(ctx, func(call int, due time.Time) { // It fails only as the other load does.
				calls.Go(func() { o.callInEmergency(ctx, radios[2*(o.held+call%o.held):], due) })
			})
		})
		rate, err = o.offer(ctx, load)
		return err
	})
	if err != nil {
		return err
	}
	dropped := 0
	for _, call := range held {
		if call.Err() != nil || harness.Step(ctx, "a held call", call.Hangup) != nil {
			dropped++
		}
	}
	resident, err := cluster.LargestResident()

	r.Value("peak", "peak rate", peak, "calls/s")
	r.Value("offered", "offered rate", float64(load.Events)/spent.Wall.Seconds(), "calls/s")
	r.Value("rate", "completed rate", rate, "calls/s")
	r.Value("shortfall", "shortfall from the peak", max(0, 100*(1-rate/peak)), "%").WantAtMost(shortfallTarget)
	r.Count("refused", "calls refused with 500", int(o.refused.Load()))
	r.Value("dropped", "established calls dropped", float64(dropped), "").WantAtMost(0)
	r.Value("late", "emergency calls failed, or later than 300 ms", 100*float64(o.late.Load())/float64(urgent.Events),
		"%").WantAtMost(lateTarget)
	r.Value("memory", "resident memory of the largest node", resident, "MB")
	r.Spread("emergency", "emergency INVITE to 200", &o.setUp)
	if o.failed.First != nil {
		r.Warn("The first failure of an emergency call was of %v.", o.failed.First)
	}
	spent.AddTo(r)
	load.AddTo(r)
	return err
}

// findPeak returns the highest rate of completed calls, over steps that go on until a fifth are not completed, twice in a row.
// One such step may be only a stall of the disk, and too low a peak would flatter what is completed beyond it.
func (o *overload) findPeak(ctx context.Context) (peak float64, _ error) {
	shortSteps := 0
	for offered := float64(rampStart); ; offered *= rampFactor {
		rate, err := o.offer(ctx, harness.AtRate(offered, o.duration/5))
		peak = max(peak, rate)
		shortSteps++
		if rate >= 0.8*offered {
			shortSteps = 0
		}
		if err != nil || shortSteps == 2 {
			if peak == 0 {
				err = errors.Join(err, errors.New("no call was completed"))
			}
			return peak, err
		}
	}
}

// offer returns the rate at which calls were completed while it ran.
func (o *overload) offer(ctx context.Context, load *harness.Schedule) (float64, error) {
	o.refused.Store(0)
	before, start, service := o.completed.Load(), time.Now(), testbed.ID("mcptt")
	err := load.Run(ctx, func(int, time.Time) {
		o.serial++
		t := o.callers[o.serial%o.pairs]
		_ = t.Request("INVITE", service, "<"+service+">", strconv.Itoa(o.serial), "i", 1, // One that is not sent is not completed.
			t.Contact()+"Answer-Mode: Auto\r\n"+t.Authorization("INVITE", service)+o.invitations[o.serial%o.pairs])
	})
	return float64(o.completed.Load()-before) / time.Since(start).Seconds(), err
}

func (o *overload) callInEmergency(ctx context.Context, pair []*radio.Radio, due time.Time) {
	inTime := false
	o.failed.Add(harness.Step(ctx, pair[0].User(), func(ctx context.Context) error {
		call, err := pair[0].CallUser(ctx, pair[1].User(), radio.AutomaticCommencement(), radio.Emergency())
		if err != nil {
			return err
		}
		took := time.Since(due)
		o.setUp.Record(took)
		inTime = took <= emergencyTarget
		pair[1].Calls.Drain()
		return call.Hangup(ctx)
	}))
	if !inTime {
		o.late.Add(1)
	}
}

// connect registers the ordinary clients, which last as long as ctx.
func (o *overload) connect(ctx context.Context, cluster *harness.Cluster) error {
	o.callers, o.invitations = make([]*phones.Terminal, o.pairs), make([]string, o.pairs)
	return harness.ForUsers(ctx, 0, 2*o.pairs, func(step context.Context, user int) error {
		conn, err := net.DialUDP("udp", &net.UDPAddr{IP: cluster.ClientAddress(1).AsSlice()},
			net.UDPAddrFromAddrPort(cluster.Nodes[user%len(cluster.Nodes)].SIP))
		if err != nil {
			return err
		}
		context.AfterFunc(ctx, func() { conn.Close() })
		t := phones.NewTerminal(conn, harness.Login(user), "UDP", 8192)
		if err := t.Register(step); err != nil {
			return err
		}
		// No voice is sent, so the media port only has to be this client's own.
		content := &model.Body{Media: &model.Media{Audio: &model.Audio{
			Address: cluster.ClientAddress(1).String(), Port: uint32(conn.LocalAddr().(*net.UDPAddr).Port), Profile: "RTP/AVP", RtcpMux: true,
			Formats: []*model.Format{{PayloadType: 96, Name: "AMR-WB", ClockRate: 16000}},
		}}}
		go o.serve(t, t.Contact()+phones.WithBody(body.Encode(content)))
		if user < o.pairs {
			content.Info, content.Recipients = &model.Info{SessionType: "private"}, &model.ResourceList{Uris: []string{harness.UserID(user +
				o.pairs)}}
			o.callers[user], o.invitations[user] = t, phones.WithBody(body.Encode(content))
		}
		return nil
	})
}

// serve answers every request with 200, and ends every call that is answered. A message that cannot be sent leaves its call uncompleted.
func (o *overload) serve(t *phones.Terminal, answer string) {
	for {
		h, err := t.Receive()
		if err != nil {
			return
		}
		to, callID, cseq := h.Header("To"), h.Header("Call-ID"), h.Header("CSeq")
		switch status := h.Status(); {
		case status == 0 && strings.HasSuffix(cseq, "INVITE"):
			_ = t.Answer(h, answer)
		case status == 0 && !strings.HasSuffix(cseq, "ACK"):
			_ = t.Answer(h, phones.NoBody)
		case status == 200 && strings.HasSuffix(cseq, "BYE"):
			o.completed.Add(1)
		case status < 200 || !strings.HasSuffix(cseq, "INVITE"):
		case status == 200:
			target, _, _ := strings.Cut(strings.TrimPrefix(h.Header("Contact"), "<"), ">")
			_ = t.Request("ACK", target, to, callID, "a", 1, phones.NoBody)
			_ = t.Request("BYE", target, to, callID, "b", 2, phones.NoBody)
		default:
			_ = t.Request("ACK", testbed.ID("mcptt"), to, callID, "i", 1, phones.NoBody)
			switch status {
			case 407:
				t.SetNonce(h.Nonce())
			case 500:
				o.refused.Add(1)
			}
		}
	}
}
