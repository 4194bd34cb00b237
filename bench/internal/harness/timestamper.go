package harness

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"holdfast/bench/internal/report"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
)

// Timestamper times a radio's datagrams at its sockets: just before one is sent, and when the
// kernel received one. What lies between the two is the server's, however slow the radio is.
type Timestamper struct {
	mu      sync.Mutex
	watches []watch
}

type watch struct {
	matches Pattern
	at      chan time.Time
}

// Pattern picks datagrams.
type Pattern func(radio.Datagram) bool

// Timestamp is the time of a datagram that may be yet to come.
type Timestamp <-chan time.Time

// Next returns the timestamp of the next datagram that matches.
func (s *Timestamper) Next(p Pattern) Timestamp {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := watch{p, make(chan time.Time, 1)}
	s.watches = append(s.watches, t)
	return t.at
}

// Tap is to be set as a radio's Config.Tap.
func (s *Timestamper) Tap(d radio.Datagram) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watches = slices.DeleteFunc(s.watches, func(t watch) bool {
		matches := t.matches(d)
		if matches {
			t.at <- d.At
		}
		return matches
	})
}

func (m Timestamp) await(ctx context.Context) (time.Time, error) {
	select {
	case at := <-m:
		return at, nil
	case <-ctx.Done():
		return time.Time{}, context.Cause(ctx)
	}
}

// RecordSpan records the time from one timestamp until the last of some others.
func RecordSpan(ctx context.Context, h *report.Histogram, from Timestamp, until ...Timestamp) error {
	start, err := from.await(ctx)
	if err != nil {
		return err
	}
	var longest time.Duration
	for i, m := range until {
		end, err := m.await(ctx)
		if err != nil {
			return fmt.Errorf("awaiting datagram %d of %d: %w", i+1, len(until), err)
		}
		longest = max(longest, end.Sub(start))
	}
	h.Record(longest)
	return nil
}

// The directions of a datagram.
const (
	Sent     = false
	Received = true
)

// SIPMessage matches by the beginning of the first line, and by some text anywhere.
func SIPMessage(direction bool, start, text string) Pattern {
	return func(d radio.Datagram) bool {
		return d.Channel == radio.SIP && d.Received == direction &&
			bytes.HasPrefix(d.Data, []byte(start)) && bytes.Contains(d.Data, []byte(text))
	}
}

// FloorMessage matches a datagram that holds a floor message of that type.
func FloorMessage(direction bool, kind floormsg.Type) Pattern {
	return func(d radio.Datagram) bool {
		if d.Channel != radio.FloorControl || d.Received != direction {
			return false
		}
		messages, _ := floormsg.Parse(d.Data)
		return slices.ContainsFunc(messages, func(m floormsg.Message) bool { return m.Type == kind })
	}
}
