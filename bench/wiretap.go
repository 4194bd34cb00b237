package main

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/floormsg"
)

// wiretap times a radio's datagrams at its sockets: just before one is sent, and when the
// kernel received one. What lies between the two is the server's, however slow the radio is.
type wiretap struct {
	mu    sync.Mutex
	traps []trap
}

type trap struct {
	pattern
	sprung chan time.Time
}

// pattern picks datagrams.
type pattern func(radio.Datagram) bool

// moment is the time of a datagram that may be yet to come.
type moment <-chan time.Time

// next returns the moment of the next datagram that matches.
func (w *wiretap) next(p pattern) moment {
	w.mu.Lock()
	defer w.mu.Unlock()
	t := trap{p, make(chan time.Time, 1)}
	w.traps = append(w.traps, t)
	return t.sprung
}

// see is a radio's Tap.
func (w *wiretap) see(d radio.Datagram) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.traps = slices.DeleteFunc(w.traps, func(t trap) bool {
		matches := t.pattern(d)
		if matches {
			t.sprung <- d.At
		}
		return matches
	})
}

func (m moment) await(ctx context.Context) (time.Time, error) {
	select {
	case at := <-m:
		return at, nil
	case <-ctx.Done():
		return time.Time{}, context.Cause(ctx)
	}
}

// span records the time from one moment until the last of some others.
func span(ctx context.Context, h *histogram, from moment, until ...moment) error {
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
	h.record(longest)
	return nil
}

// The directions of a datagram.
const sent, received = false, true

// sipMessage matches by the beginning of the first line, and by some text anywhere.
func sipMessage(direction bool, start, text string) pattern {
	return func(d radio.Datagram) bool {
		return d.Channel == radio.SIP && d.Received == direction &&
			bytes.HasPrefix(d.Data, []byte(start)) && bytes.Contains(d.Data, []byte(text))
	}
}

func floorMessage(direction bool, kind floormsg.Type) pattern {
	return func(d radio.Datagram) bool {
		if d.Channel != radio.FloorControl || d.Received != direction {
			return false
		}
		messages, _ := floormsg.Parse(d.Data)
		return slices.ContainsFunc(messages, func(m floormsg.Message) bool { return m.Type == kind })
	}
}
