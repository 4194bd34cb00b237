// Package handset is the radio of `holdfast radio`: it obeys lines of text (commands.go), and says all that happens.
package handset

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"holdfast/internal/client/audio"
	"holdfast/internal/client/radio"
	"holdfast/internal/model"
)

const (
	// patience outlasts a call that rings until the server gives up, by default.
	patience        = 70 * time.Second
	signOnPatience  = 10 * time.Second
	signOffPatience = 2 * time.Second
	// defaultRefresh is well within the hour that a registration lasts.
	defaultRefresh = 10 * time.Minute
	// maxRecorded is an hour of speech, in samples.
	maxRecorded = 3600 * audio.SampleRate
)

// Config describes a run.
type Config struct {
	Radio radio.Config
	// Opening is commands that come before the Input's.
	Opening []string
	Input   io.Reader
	// Typed says that a person types the Input, so a command that fails does not end the run.
	Typed bool
	// Record is a file for what is heard, or "".
	Record string
	Say    func(string)
	// Refresh is how often it registers again: by default, every ten minutes.
	Refresh time.Duration
}

type handset struct {
	Config
	radio *radio.Radio

	mu    sync.Mutex
	call  *radio.Call
	group string // The last that was joined.
	heard []byte
}

// Run registers, and obeys until it is told to quit, a script ends, or ctx does. An Input with no lines ends nothing.
func Run(ctx context.Context, cfg Config) (err error) {
	h := &handset{Config: cfg}
	if cfg.Record != "" {
		if cfg.Radio.Codec != radio.PCMU {
			return errors.New("only PCMU can be recorded")
		}
		if err := h.save(); err != nil { // Better now than after the call.
			return err
		}
		cfg.Radio.OnVoice = h.hear
		defer func() { err = errors.Join(err, h.save()) }()
	}
	if h.radio, err = radio.New(cfg.Radio); err != nil {
		return err
	}
	defer h.radio.Close()
	if err := h.register(ctx); err != nil {
		return err
	}
	h.say("registered %s at %s", h.radio.User(), h.radio.Node())
	defer h.signOff()
	var refreshing sync.WaitGroup
	defer refreshing.Wait() // So that no REGISTER follows the signing off.
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	refreshing.Go(func() { h.stayRegistered(ctx) })
	go h.answerCalls(ctx)
	go h.readMessages(ctx)
	if err = h.obeyAll(ctx); errors.Is(err, errQuit) || ctx.Err() != nil {
		return nil
	}
	return err
}

func (h *handset) obeyAll(ctx context.Context) error {
	for _, line := range h.Opening {
		if err := h.obey(ctx, line); err != nil {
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
			err = h.obey(ctx, line)
		}
		if err != nil && (!h.Typed || errors.Is(err, errQuit)) {
			return err
		} else if err != nil {
			h.say("%v", err)
		}
	}
}

func (h *handset) say(format string, args ...any) {
	h.Say(time.Now().Format("15:04:05.000  ") + fmt.Sprintf(format, args...))
}

func (h *handset) register(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, signOnPatience)
	defer cancel()
	switch err := h.radio.Register(ctx); {
	case err == nil:
		return nil
	case radio.StatusOf(err) != 0:
		return fmt.Errorf("cannot register: check the user and the password, any --public-identity and --digest, and that the user is not disabled: %w", err)
	default:
		return fmt.Errorf("cannot register: no node answers at %v: %w", h.Radio.Nodes, err)
	}
}

// stayRegistered runs beside the commands, because one may last longer than a registration.
func (h *handset) stayRegistered(ctx context.Context) {
	for due := time.Tick(cmp.Or(h.Refresh, defaultRefresh)); ; {
		select {
		case <-ctx.Done():
			return
		case <-due:
		}
		if err := h.register(ctx); err != nil && ctx.Err() == nil {
			h.say("%v", err)
		}
	}
}

func (h *handset) signOff() {
	ctx, cancel := context.WithTimeout(context.Background(), signOffPatience)
	defer cancel()
	_ = h.leave(ctx, "") // If the server is not told, its timers do the same.
	_ = h.radio.Deregister(ctx)
}

func (h *handset) hear(_ *radio.Call, v radio.Voice) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.heard) < maxRecorded {
		h.heard = append(h.heard, v.Payload...)
	}
}

func (h *handset) save() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	samples := make([]int16, len(h.heard))
	for i, code := range h.heard {
		samples[i] = audio.Expand(code)
	}
	return os.WriteFile(h.Record, audio.WAV(samples), 0o600)
}

func (h *handset) answerCalls(ctx context.Context) {
	for {
		call, err := h.radio.Calls.Next(ctx)
		if err != nil {
			return
		}
		h.say("answered a call from %s", call.Invitation().Info().CallingUser)
		h.enter(ctx, call)
	}
}

func (h *handset) readMessages(ctx context.Context) {
	for {
		m, err := h.radio.Messages.Next(ctx)
		if err != nil {
			return
		}
		info := m.Info()
		for what, indication := range map[string]model.Indication{"EMERGENCY": info.Emergency, "IMMINENT PERIL": info.ImminentPeril, "ALERT": info.Alert} {
			if indication != model.Absent {
				h.say("%s in %s: %s by %s", what, info.CallingGroup, map[bool]string{true: "raised", false: "cancelled"}[indication == model.True], cmp.Or(info.CallingUser, "the system"))
			}
		}
	}
}

var levels = map[model.Level]string{model.Normal: "the call is normal again", model.ImminentPeril: "IMMINENT PERIL", model.Emergency: "EMERGENCY"}

// enter makes a call the one that commands are for, and tells of it until it ends.
func (h *handset) enter(ctx context.Context, call *radio.Call) {
	h.mu.Lock()
	h.call = call
	h.mu.Unlock()
	go func() {
		for last := (radio.State{Media: call.State().Media}); ; {
			now, err := call.Await(ctx, func(s radio.State) bool { return s != last })
			if err != nil || now.Phase == radio.Ended {
				if ctx.Err() == nil {
					h.say("the call is over: %v", call.Err())
				}
				return
			}
			if now.Level != last.Level {
				h.say("%s", levels[now.Level])
			}
			if now.Media != last.Media && last.Media.IsValid() {
				h.say("the call has moved to %s", now.Media)
			}
			if now.Talker != last.Talker && now.Talker != "" {
				h.say("%s is talking", now.Talker)
			} else if now.Floor == radio.FloorIdle && last.Floor != now.Floor {
				h.say("the floor is free")
			}
			last = now
		}
	}()
}
