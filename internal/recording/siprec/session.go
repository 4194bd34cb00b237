package siprec

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/platform/wake"
)

const (
	// idleTime ends the dialog of a call in which nobody talks, so that the recorder closes its file. A chat group's call can last for days.
	idleTime = time.Minute
	// refreshInterval is well below the five minutes of silence after which some recorders give a dialog up.
	refreshInterval = time.Minute
	glarePause      = 2500 * time.Millisecond // RFC 3261 14.1
	auditTimeout    = 5 * time.Second
	// maxPastTurns is how many talk bursts that are over each document still has.
	maxPastTurns = 20
)

// session is one call at one recorder. It outlasts its dialogs.
type session struct {
	recorder *recorder
	id       uint64
	group    string
	voice    wake.Signal // For play.
	changed  wake.Signal // The metadata has.

	mu      sync.Mutex
	turns   []*turn
	parties [streamCount]string // Of a duplex call.
	heardAt time.Time
	ended   bool
	gap     gap
}

// gap is voice that the recorder has missed, and that has yet to be audited.
type gap struct {
	from, to time.Time
	cause    error
}

func (g *gap) add(from, to time.Time, cause error) {
	if g.cause == nil {
		*g = gap{from, to, cause}
	}
	if to.After(g.to) {
		g.to = to
	}
}

func newSession(r *recorder, b *model.Burst) *session {
	return &session{recorder: r, id: b.Session, group: b.Group, voice: wake.NewSignal(), changed: wake.NewSignal()}
}

func (s *session) add(sp speech) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.turns, func(t *turn) bool { return t.track == sp.track })
	if i < 0 {
		i, s.turns = len(s.turns), append(s.turns, &turn{track: sp.track, label: s.streamOf(sp.burst), end: sp.start})
	}
	t, buffered := s.turns[i], &s.recorder.client.buffered
	switch {
	case sp.skipped:
		s.gap.add(t.end, sp.end, errors.New("this node could not decode the voice fast enough"))
	case buffered.Load() > maxBuffered && len(sp.frames) > 0:
		s.gap.add(t.end, sp.end, errors.New("too much voice was waiting on this node"))
		sp.frames = nil
	}
	if sp.emergency && !t.emergency {
		t.emergency = true
		s.changed.Raise()
	}
	buffered.Add(int64(len(sp.frames)))
	t.frames, t.end, t.isWhole, s.heardAt = append(t.frames, sp.frames...), sp.end, sp.last, time.Now()
	s.voice.Raise()
}

func (s *session) streamOf(b *model.Burst) int {
	if !b.Duplex {
		return 0
	}
	stream := slices.IndexFunc(s.parties[:], func(party string) bool { return party == b.Talker || party == "" })
	if stream < 0 {
		stream = streamCount - 1
	}
	s.parties[stream] = b.Talker
	return stream
}

func (s *session) endCall() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
	s.voice.Raise()
}

func (s *session) isOver() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	hasVoice := slices.ContainsFunc(s.turns, func(t *turn) bool { return !t.isOver })
	return !hasVoice && (s.ended || time.Since(s.heardAt) >= idleTime)
}

func (s *session) run() {
	r := s.recorder
	defer s.auditGap()
	defer s.discard(func(frame) bool { return true }, errors.New("this node stopped sending to it"))
	var failed *model.GatewayAddress
	for backOff := firstBackOff; r.ctx.Err() == nil; backOff = min(2*backOff, maxBackOff) {
		d, err := r.invite(s.describe, failed)
		if err == nil {
			began := time.Now()
			s.auditGap()
			err = s.serve(d)
			if err == nil {
				return
			}
			failed, err = d.conn.address, fmt.Errorf("%s: %w", d.conn.address.Text(), err)
			s.noteFailure(d.conn.lastHeard(), err)
			if time.Since(began) > maxBackOff { // Else a recorder that always hangs up would be invited without a pause.
				backOff = firstBackOff
				continue
			}
		}
		s.discard(func(f frame) bool { return time.Since(timeOf(f.at)) > maxWait }, err)
		if r.retire(s) {
			return
		}
		_ = wake.Sleep(r.ctx, backOff) // The loop sees whether the context has ended.
	}
}

// serve returns nil if the session is over, or the recorder has been stopped.
func (s *session) serve(d *dialog) error {
	r := s.recorder
	dialogs := r.client.sessions.WithLabelValues(r.Name)
	dialogs.Inc()
	defer dialogs.Dec()
	defer d.end()
	ctx, stop := context.WithCancel(r.ctx)
	played := make(chan struct{})
	go func() {
		defer close(played)
		s.play(ctx, d)
	}()
	defer func() {
		stop()
		<-played
	}()
	refresh := time.NewTimer(refreshInterval)
	defer refresh.Stop()
	for {
		select {
		case <-played:
			if r.ctx.Err() == nil && s.hasChanged() {
				_ = d.update(ctx, s.describe()) // It tells when the last talk burst ended, as the BYE roughly does too.
			}
			return nil
		case <-d.hungUp:
			return errors.New("it hung up")
		case <-d.conn.closed.Done():
			return context.Cause(d.conn.closed)
		case <-s.changed:
		case <-d.wantsSnapshot:
		case <-refresh.C:
			s.auditGap()
		}
		switch err := d.update(ctx, s.describe()); {
		case errors.Is(err, errGlare):
			refresh.Reset(glarePause)
		case err != nil && r.ctx.Err() == nil:
			return err
		default:
			refresh.Reset(refreshInterval)
		}
	}
}

func (s *session) hasChanged() bool {
	select {
	case <-s.changed:
		return true
	default:
		return false
	}
}

// play returns when the session is over.
func (s *session) play(ctx context.Context, d *dialog) {
	s.mu.Lock()
	for _, t := range s.turns {
		t.delay = 0 // What has waited for this dialog is played at its own pace, and not at once.
	}
	s.mu.Unlock()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-s.voice:
		}
		now := time.Now()
		switch hasVoice := s.playDue(d, now); {
		case hasVoice: // All sessions wake at the same instants, which saves the node most of the wake-ups.
			timer.Reset(now.Truncate(frameTime).Add(frameTime).Sub(now))
		case s.recorder.retire(s):
			return
		default:
			timer.Reset(idleTime / 10)
		}
	}
}

// playDue reports whether any turn is not over.
func (s *session) playDue(d *dialog, now time.Time) (hasVoice bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var isBusy [streamCount]bool
	for _, t := range s.turns {
		if t.isOver || isBusy[t.label] {
			continue
		}
		if t.delay == 0 && len(t.frames) > 0 { // A delay that has built up ends with the pause before a turn.
			t.delay = max(playDelay, now.Sub(timeOf(t.frames[0].at)))
		}
		for ; len(t.frames) > 0 && !timeOf(t.frames[0].at).Add(t.delay).After(now); t.frames = t.frames[1:] {
			d.senders[t.label].send(t.frames[0], !t.hasBegun)
			s.recorder.client.buffered.Add(-1)
			t.hasBegun = true
		}
		t.isOver = t.isWhole && len(t.frames) == 0
		if t.isOver || !t.isDescribed {
			s.changed.Raise()
		}
		isBusy[t.label], hasVoice = !t.isOver, hasVoice || !t.isOver
	}
	s.forgetOldTurns()
	return hasVoice
}

// forgetOldTurns needs the lock.
func (s *session) forgetOldTurns() {
	for len(s.turns) > maxPastTurns+streamCount {
		i := slices.IndexFunc(s.turns, func(t *turn) bool { return t.isOver })
		if i < 0 {
			return
		}
		s.turns = slices.Delete(s.turns, i, i+1)
	}
}

// discard drops the first frames of each turn, for as long as they are stale.
func (s *session) discard(isStale func(frame) bool, cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.turns {
		for ; len(t.frames) > 0 && isStale(t.frames[0]); t.frames = t.frames[1:] {
			s.gap.add(timeOf(t.frames[0].at), timeOf(t.frames[0].at).Add(frameTime), cause)
			s.recorder.client.buffered.Add(-1)
		}
		t.isOver = t.isWhole && len(t.frames) == 0
	}
	s.forgetOldTurns()
}

// noteFailure counts what was sent since the recorder's last sign of life as missed.
func (s *session) noteFailure(lastHeard time.Time, cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.turns {
		sentUntil := t.end
		if len(t.frames) > 0 {
			sentUntil = timeOf(t.frames[0].at)
		}
		if from := lastHeard.Add(-t.delay); t.hasBegun && sentUntil.After(from) {
			s.gap.add(slices.MaxFunc([]time.Time{from, t.start}, time.Time.Compare), sentUntil, cause)
		}
	}
}

// auditGap does not wait for the commit.
func (s *session) auditGap() {
	s.mu.Lock()
	g := s.gap
	s.gap = gap{}
	s.mu.Unlock()
	if g.cause == nil {
		return
	}
	r, c := s.recorder, s.recorder.client
	c.gaps.WithLabelValues(r.Name).Inc()
	detail := fmt.Sprintf("the recorder %s may have missed the voice from %s to %s: %v",
		r.Name, g.from.UTC().Format(audit.TimeFormat), g.to.UTC().Format(audit.TimeFormat), g.cause)
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), auditTimeout)
		defer cancel()
		event := &model.AuditEvent{Kind: model.AuditEvent_RECORDER_GAP, Group: s.group, Session: s.id, Detail: detail}
		if err := c.Audit(ctx, event); err != nil {
			c.Logger.Error("cannot audit a recorder's gap", "gap", detail, "error", err)
		}
	}()
}

// describe returns the talk bursts that are over, and the present one of each stream.
func (s *session) describe() document {
	s.mu.Lock()
	defer s.mu.Unlock()
	var described []turn
	var isBusy [streamCount]bool
	for _, t := range s.turns {
		if t.isOver || !isBusy[t.label] {
			t.isDescribed, isBusy[t.label] = true, isBusy[t.label] || !t.isOver
			described = append(described, *t)
		}
	}
	s.hasChanged() // This document has those changes.
	return newDocument(s.recorder.client.System().GetDomain(), s.id, s.group, described)
}
