// Package handset is the radio of `holdfast radio`: it runs commands, one a line (commands.go), and prints all that happens.
package handset

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

const (
	// dialTimeout outlasts a call that rings until the server gives up, by default.
	dialTimeout       = 70 * time.Second
	registerTimeout   = 10 * time.Second
	deregisterTimeout = 2 * time.Second
)

// Config describes a run.
type Config struct {
	Radio radio.Config
	// EmergencyGroup, if not "", gets an emergency call before anything else is done.
	EmergencyGroup string
	// InitialCommands run before the Input's.
	InitialCommands []string
	// Start, if set, runs once the radio has registered, and gives those two. Its ctx lasts as long as the run.
	Start func(ctx context.Context, r *radio.Radio, printf func(string, ...any)) (emergencyGroup string, commands []string, _ error)
	Input io.Reader
	// Interactive says that a person types the Input, so a command that fails does not end the run.
	Interactive bool
	// Record is a file for what is heard, or "".
	Record string
	Print  func(string)
}

// crossingTime is how long after the answer to our INVITE an earlier invitation can come. It is repeated after 500 ms (RFC 3261 17.1.1.2).
const crossingTime = 600 * time.Millisecond

type handset struct {
	Config
	radio *radio.Radio

	mu    sync.Mutex
	calls []*radio.Call // Commands are for the newest that has not ended.
	group string        // The last that was joined.

	// These are guarded by mu too. nextNotice is closed when word of a regroup comes.
	regroupOf       map[string]string
	regroupsOfUsers []string
	ownGroup        string // The last that was joined, apart from those.
	nextNotice      chan struct{}

	position       atomic.Pointer[model.Position]
	reportInterval chan time.Duration
	adHocAlert     atomic.Pointer[string] // The group of the last.

	dialling sync.Mutex // It is held through a dial, and guards dialled.
	dialled  dialledCall
}

// dialledCall is the last call that the handset has made.
type dialledCall struct {
	call     *radio.Call
	to       string
	answered time.Time
}

// Run registers, and runs commands until it is told to quit, a script ends, or ctx does. An Input with no lines ends nothing.
func Run(ctx context.Context, cfg Config) (result error) {
	h := &handset{Config: cfg, regroupOf: map[string]string{}, nextNotice: make(chan struct{}), reportInterval: make(chan time.Duration)}
	if cfg.Record != "" {
		recorder, err := h.startRecording()
		if err != nil {
			return err
		}
		cfg.Radio.OnVoice = recorder.onVoice
		defer func() { result = errors.Join(result, recorder.close()) }()
	}
	var err error
	h.radio, err = radio.New(cfg.Radio)
	if err != nil {
		return err
	}
	defer h.radio.Close()
	if err := h.register(ctx); err != nil {
		return err
	}
	h.printf("registered %s at %s", h.radio.User(), h.radio.Node())
	defer h.deregister()
	var refreshing sync.WaitGroup
	defer refreshing.Wait() // So that no REGISTER follows the deregistration.
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	refreshing.Go(func() { h.radio.StayRegistered(ctx, h.reportRegistration) })
	go h.answerCalls(ctx)
	go h.readMessages(ctx)
	go h.keepReporting(ctx)
	go h.showShortData(ctx)
	go h.showReceipts(ctx)
	go h.obeyRemoteRequests(ctx)
	go h.showRemoteResponses(ctx)
	if cfg.Start != nil {
		h.EmergencyGroup, h.InitialCommands, err = cfg.Start(ctx, h.radio, h.printf)
	}
	if err == nil && h.EmergencyGroup != "" {
		err = h.beginWithEmergency(ctx, &refreshing)
	}
	if err == nil {
		err = h.executeAll(ctx)
	}
	if errors.Is(err, errQuit) || ctx.Err() != nil {
		return nil
	}
	return err
}

// beginWithEmergency follows the group only afterwards, and waits for no answer. A congested
// node refuses an affiliation, but never the emergency call, which affiliates its caller for as long as it lasts.
func (h *handset) beginWithEmergency(ctx context.Context, background *sync.WaitGroup) error {
	group, err := h.identity(h.EmergencyGroup)
	if err != nil {
		return err
	}
	h.selectGroup(group)
	if err := h.execute(ctx, "emergency"); err != nil {
		return err
	}
	background.Go(func() {
		if err := h.radio.Affiliate(ctx, group); err != nil && ctx.Err() == nil {
			h.printf("not following %s after this call: %v", group, err)
		}
	})
	return nil
}

func (h *handset) executeAll(ctx context.Context) error {
	for _, line := range h.InitialCommands {
		if err := h.execute(ctx, line); err != nil {
			return err
		}
	}
	lines := make(chan string)
	go func() {
		read := false
		for input := bufio.NewScanner(h.Input); input.Scan(); read = true {
			lines <- input.Text()
		}
		if read {
			lines <- "quit"
		}
	}()
	for {
		var err error
		select {
		case <-ctx.Done():
			return ctx.Err()
		case line := <-lines:
			err = h.execute(ctx, line)
		}
		if err != nil && (!h.Interactive || errors.Is(err, errQuit)) {
			return err
		} else if err != nil {
			h.printf("%v", err)
		}
	}
}

func (h *handset) printf(format string, args ...any) {
	h.Print(time.Now().Format("15:04:05.000  ") + fmt.Sprintf(format, args...))
}

func (h *handset) register(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, registerTimeout)
	defer cancel()
	switch err := h.radio.RegisterAnywhere(ctx); {
	case err == nil:
		return nil
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return fmt.Errorf("cannot register: the node's certificate is not trusted (see --ca-file): %w", err)
	case radio.StatusOf(err) >= 500:
		return fmt.Errorf("cannot register: the node cannot serve just now: %w", err)
	case radio.StatusOf(err) != 0:
		return fmt.Errorf("cannot register: check the user and the password, any --public-identity and --digest, "+
			"and that the user is not disabled: %w", err)
	default:
		return fmt.Errorf("cannot register: no node answers at %v: %w", h.Radio.Nodes, err)
	}
}

func (h *handset) reportRegistration(node netip.AddrPort, err error) {
	if err != nil {
		h.printf("OUT OF REACH, and trying on: %v", err)
		return
	}
	h.printf("registered %s at %s", h.radio.User(), node)
}

func (h *handset) deregister() {
	ctx, cancel := context.WithTimeout(context.Background(), deregisterTimeout)
	defer cancel()
	h.mu.Lock()
	calls := slices.Clone(h.calls)
	h.mu.Unlock()
	for _, call := range slices.DeleteFunc(calls, hasEnded) {
		_ = call.Hangup(ctx) // If the server is not told, its timers do the same.
	}
	_ = h.radio.Deregister(ctx)
}

func (h *handset) answerCalls(ctx context.Context) {
	for {
		call, err := h.radio.Calls.Next(ctx)
		if err != nil {
			return
		}
		if own := h.crossedBy(call.Invitation()); own != nil {
			go h.takeIfItOutlasts(ctx, call, own)
		} else {
			h.take(ctx, call)
		}
	}
}

func (h *handset) take(ctx context.Context, call *radio.Call) {
	info := call.Invitation().Info()
	if info.CallingGroup == "" {
		h.printf("answered a call from %s", info.CallingUser)
	} else {
		h.printf("answered a call from %s in %s", info.CallingUser, info.CallingGroup)
	}
	h.noteAdHoc(info)
	h.setCall(ctx, call)
}

func (h *handset) takeIfItOutlasts(ctx context.Context, call, own *radio.Call) {
	_, _ = own.Await(ctx, func(s radio.State) bool { return s.Phase == radio.Ended }) // It fails with the cause of that end.
	if ctx.Err() == nil && call.Err() == nil {
		h.take(ctx, call)
	}
}

// crossedBy returns our own call to the same group, if an invitation may have crossed its INVITE. The server then keeps ours.
func (h *handset) crossedBy(invitation radio.Message) *radio.Call {
	h.dialling.Lock()
	defer h.dialling.Unlock()
	own := h.dialled
	if own.to != invitation.Info().CallingGroup || invitation.At.After(own.answered.Add(crossingTime)) {
		return nil
	}
	return own.call
}

func hasEnded(call *radio.Call) bool { return call.Err() != nil }

func (h *handset) readMessages(ctx context.Context) {
	for {
		m, err := h.radio.Messages.Next(ctx)
		if err != nil {
			return
		}
		info := m.Info()
		if notice := m.Body.GetRegrouping(); notice != nil {
			h.noteRegroup(ctx, info.CallingGroup, notice)
		}
		if interval := m.ReportInterval(); interval > 0 {
			select {
			case h.reportInterval <- interval:
			case <-ctx.Done():
			}
		}
		indications := map[string]model.Indication{"EMERGENCY": info.Emergency, "IMMINENT PERIL": info.ImminentPeril, "ALERT": info.Alert}
		for what, indication := range indications {
			if indication != model.Absent {
				h.printf("%s in %s: %s", what, info.CallingGroup, describeChange(indication, info))
			}
		}
		h.noteAdHoc(info)
	}
}

var levels = map[model.Level]string{
	model.Normal: "the call is normal again", model.ImminentPeril: "IMMINENT PERIL", model.Emergency: "EMERGENCY",
}

// setCall makes a call the one that commands are for, and tells of it until it ends.
func (h *handset) setCall(ctx context.Context, call *radio.Call) {
	h.mu.Lock()
	h.calls = append(slices.DeleteFunc(h.calls, hasEnded), call)
	h.mu.Unlock()
	go func() {
		for last := (radio.State{Media: call.State().Media}); ; {
			now, err := call.Await(ctx, func(s radio.State) bool { return s != last })
			if err != nil || now.Phase == radio.Ended {
				if ctx.Err() == nil {
					h.printf("the call is over: %v", call.Err())
				}
				return
			}
			if now.Level != last.Level {
				h.printf("%s", levels[now.Level])
			}
			if now.Media != last.Media && last.Media.IsValid() {
				h.printf("the call has moved to %s", now.Media)
			}
			if now.Talker != last.Talker && now.Talker != "" {
				h.printf("%s is talking", now.Talker)
			} else if now.Floor == radio.FloorIdle && last.Floor != now.Floor {
				h.printf("the floor is free")
			}
			last = now
		}
	}()
}

func describeChange(indication model.Indication, info *model.Info) string {
	by := cmp.Or(info.CallingUser, selfOrSystem(info))
	switch {
	case indication == model.True:
		return "raised by " + by
	case model.IsAdHocGroup(info.CallingGroup) && info.CallingUser != "": // A member who leaves is sent the same as for a cancellation.
		return "this radio has left it, or it is cancelled by " + by
	}
	return "cancelled by " + by
}

// selfOrSystem names who has acted, where an Info names nobody.
func selfOrSystem(info *model.Info) string {
	if info.AlertReceived == model.True || info.EmergencyReceived == model.True {
		return "this radio's user"
	}
	return "the system"
}
