package main

import (
	"context"
	"errors"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

const (
	shortfallTarget = 20 // Percent of the peak rate.
	emergencyTarget = 300 * time.Millisecond
	lateTarget      = 0.1 // Percent of the emergency calls.

	rampStart, rampFactor = 200, 1.3
)

// overload measures a cluster that is offered several times what it can do.
type overload struct {
	pairs, held, emergencies int
	times, peak              int
	duration                 time.Duration

	callers            []*terminal
	invitations        []string // The body of each caller's INVITEs.
	serial             int
	completed, refused atomic.Int64
	setUp              histogram
	late               atomic.Int64
	failures
}

func (o *overload) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:         "overload",
		Short:       "Emergency and established calls, while ordinary ones are offered past capacity",
		Annotations: onlyLocal,
		Long: "Raise the rate of private calls until the cluster completes no more, and then offer a multiple of\n" +
			"that peak. Meanwhile radios hold some calls, and make emergency private calls at a fixed rate.\n\n" +
			"The ordinary calls come from minimal clients that reuse their nonce, never retransmit, and ignore\n" +
			"Retry-After. One is completed when its BYE is answered. An emergency call includes its challenge.",
	}
	countFlag(cmd.Flags(), &o.times, "times", 5, 1, "the multiple of the peak to offer")
	countFlag(cmd.Flags(), &o.peak, "peak", 0, 0, "calls a second to take for the peak, in place of finding it")
	countFlag(cmd.Flags(), &o.pairs, "pairs", 150, 1, "pairs of ordinary caller and callee")
	countFlag(cmd.Flags(), &o.held, "held", 20, 1, "established calls")
	countFlag(cmd.Flags(), &o.emergencies, "emergencies", 20, 1, "emergency calls a second")
	durationFlag(cmd.Flags(), &o.duration)
	return cmd
}

func (o *overload) run(ctx context.Context, l *lab, r *report) error {
	rig, err := l.start(ctx, systemOfUsers(2*o.pairs+4*o.held))
	if err != nil {
		return err
	}
	defer rig.close()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	if err := o.connect(ctx, rig); err != nil {
		return err
	}
	radios, held := make([]*radio.Radio, 4*o.held), make([]*radio.Call, o.held)
	if err := forUsers(ctx, 0, len(radios), func(ctx context.Context, i int) (err error) {
		radios[i], err = rig.register(ctx, 2*o.pairs+i, func(cfg *radio.Config) { cfg.Answering = radio.AutoAnswer })
		return err
	}); err != nil {
		return err
	}
	if err := forUsers(ctx, 0, o.held, func(ctx context.Context, i int) (err error) {
		held[i], err = radios[2*i].CallUser(ctx, radios[2*i+1].User())
		return err
	}); err != nil {
		return err
	}
	rig.yieldToGenerator()
	peak := float64(o.peak)
	if peak == 0 {
		if peak, err = o.findPeak(ctx); err != nil {
			return err
		}
	}

	load, urgent := atRate(float64(o.times)*peak, o.duration), atRate(float64(o.emergencies), o.duration)
	var rate float64
	spent, err := rig.meter(func() error {
		var calls sync.WaitGroup
		defer calls.Wait()
		calls.Go(func() {
			_ = urgent.run(ctx, func(call int, due time.Time) { // It fails only as the other load does.
				calls.Go(func() { o.callForHelp(ctx, radios[2*(o.held+call%o.held):], due) })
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
		if call.Err() != nil || patiently(ctx, "a held call", call.Hangup) != nil {
			dropped++
		}
	}
	resident, err := rig.largest()

	r.value("peak", "peak rate", peak, "calls/s")
	r.value("offered", "offered rate", float64(load.events)/spent.wall.Seconds(), "calls/s")
	r.value("rate", "completed rate", rate, "calls/s")
	r.value("shortfall", "shortfall from the peak", max(0, 100*(1-rate/peak)), "%").wantAtMost(shortfallTarget)
	r.count("refused", "calls refused with 500", int(o.refused.Load()))
	r.value("dropped", "established calls dropped", float64(dropped), "").wantAtMost(0)
	r.value("late", "emergency calls failed, or later than 300 ms", 100*float64(o.late.Load())/float64(urgent.events), "%").wantAtMost(lateTarget)
	r.value("memory", "resident memory of the largest node", resident, "MB")
	r.spread("emergency", "emergency INVITE to 200", &o.setUp)
	if o.first != nil {
		r.warn("The first failure of an emergency call was of %v.", o.first)
	}
	spent.account(r)
	load.account(r)
	return err
}

// findPeak returns the highest rate of completed calls, over steps that go on until a fifth are not completed.
func (o *overload) findPeak(ctx context.Context) (peak float64, _ error) {
	for offered := float64(rampStart); ; offered *= rampFactor {
		rate, err := o.offer(ctx, atRate(offered, o.duration/5))
		if peak = max(peak, rate); err != nil || rate < 0.8*offered {
			if peak == 0 {
				err = errors.Join(err, errors.New("no call was completed"))
			}
			return peak, err
		}
	}
}

// offer returns the rate at which calls were completed while it ran.
func (o *overload) offer(ctx context.Context, load *schedule) (float64, error) {
	o.refused.Store(0)
	before, start, service := o.completed.Load(), time.Now(), testbed.ID("mcptt")
	err := load.run(ctx, func(int, time.Time) {
		o.serial++
		t := o.callers[o.serial%o.pairs]
		_ = t.request("INVITE", service, "<"+service+">", strconv.Itoa(o.serial), "i", 1, // A lost one is not completed.
			t.contact()+"Answer-Mode: Auto\r\n"+t.credentials("INVITE", service)+o.invitations[o.serial%o.pairs])
	})
	return float64(o.completed.Load()-before) / time.Since(start).Seconds(), err
}

func (o *overload) callForHelp(ctx context.Context, pair []*radio.Radio, due time.Time) {
	inTime := false
	o.note(patiently(ctx, pair[0].User(), func(ctx context.Context) error {
		call, err := pair[0].CallUser(ctx, pair[1].User(), radio.AutomaticCommencement(), radio.Emergency())
		if err != nil {
			return err
		}
		took := time.Since(due)
		o.setUp.record(took)
		inTime = took <= emergencyTarget
		pair[1].Calls.Drain()
		return call.Hangup(ctx)
	}))
	if !inTime {
		o.late.Add(1)
	}
}

// connect registers the ordinary clients, which last as long as ctx.
func (o *overload) connect(ctx context.Context, rig *rig) error {
	o.callers, o.invitations = make([]*terminal, o.pairs), make([]string, o.pairs)
	return forUsers(ctx, 0, 2*o.pairs, func(step context.Context, user int) error {
		conn, err := net.DialUDP("udp", &net.UDPAddr{IP: rig.ClientAddress(1).AsSlice()}, net.UDPAddrFromAddrPort(rig.Nodes[user%len(rig.Nodes)].SIP))
		if err != nil {
			return err
		}
		context.AfterFunc(ctx, func() { conn.Close() })
		t := newTerminal(conn, user, "UDP", 8192)
		if err := t.register(step); err != nil {
			return err
		}
		// No voice is sent, so the media port only has to be this client's own.
		content := &model.Body{Media: &model.Media{Audio: &model.Audio{
			Address: rig.ClientAddress(1).String(), Port: uint32(conn.LocalAddr().(*net.UDPAddr).Port), Profile: "RTP/AVP", RtcpMux: true,
			Formats: []*model.Format{{PayloadType: 96, Name: "AMR-WB", ClockRate: 16000}},
		}}}
		go o.serve(t, t.contact()+withBody(body.Encode(content)))
		if user < o.pairs {
			content.Info, content.Recipients = &model.Info{SessionType: "private"}, &model.ResourceList{Uris: []string{userID(user + o.pairs)}}
			o.callers[user], o.invitations[user] = t, withBody(body.Encode(content))
		}
		return nil
	})
}

// serve answers every request with 200, and ends every call that is answered. A message that cannot be sent leaves its call uncompleted.
func (o *overload) serve(t *terminal, answer string) {
	for {
		h, err := t.hear()
		if err != nil {
			return
		}
		to, callID, cseq := h.Header("To"), h.Header("Call-ID"), h.Header("CSeq")
		switch status := h.Status(); {
		case status == 0 && strings.HasSuffix(cseq, "INVITE"):
			_ = t.answer(h, answer)
		case status == 0 && !strings.HasSuffix(cseq, "ACK"):
			_ = t.answer(h, noBody)
		case status == 200 && strings.HasSuffix(cseq, "BYE"):
			o.completed.Add(1)
		case status < 200 || !strings.HasSuffix(cseq, "INVITE"):
		case status == 200:
			target, _, _ := strings.Cut(strings.TrimPrefix(h.Header("Contact"), "<"), ">")
			_ = t.request("ACK", target, to, callID, "a", 1, noBody)
			_ = t.request("BYE", target, to, callID, "b", 2, noBody)
		default:
			_ = t.request("ACK", testbed.ID("mcptt"), to, callID, "i", 1, noBody)
			switch status {
			case 407:
				t.nonce.Store(new(h.Nonce()))
			case 500:
				o.refused.Add(1)
			}
		}
	}
}
