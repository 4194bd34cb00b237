package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"holdfast/internal/model"
)

const (
	traceInterval = 200 * time.Millisecond
	// pullTimeout keeps a frozen node from holding up the others' messages for long.
	pullTimeout = time.Second
)

// Tracer reaches each node's edge.
type Tracer interface {
	PullTrace(ctx context.Context, node string, pull *model.TracePull) (*model.Trace, error)
}

// Traced is a line of a trace: a SIP or floor message, or else a note. The first says that the trace has begun.
type Traced struct {
	At   time.Time `json:"at"`
	Node string    `json:"node,omitempty"`
	Note string    `json:"note,omitempty"`
	// Sent says that the node sent it, from Local to Remote.
	Sent      bool   `json:"sent,omitempty"`
	Local     string `json:"local,omitempty"`
	Remote    string `json:"remote,omitempty"`
	Transport string `json:"transport,omitempty"`
	Message   []byte `json:"message,omitempty"`
	// Floor says that Message is a floor message (TS 24.380), and not SIP.
	Floor bool `json:"floor,omitempty"`
}

// trace streams until the client goes, or its token is no longer good.
func (s server) trace(w http.ResponseWriter, r *http.Request) {
	d, ok := s.directory(w, r)
	if !ok {
		return
	}
	user, err := s.identity(r.PathValue("id"))
	if err != nil || d.User(user) == nil && d.Partner(user) == nil {
		fail(w, http.StatusNotFound, "there is no user "+r.PathValue("id"))
		return
	}
	ctx, control, out := connectionOf(r), http.NewResponseController(w), json.NewEncoder(w)
	_ = control.SetReadDeadline(time.Time{}) // A trace outlasts the server's usual deadline.
	w.Header().Set("Content-Type", "application/x-ndjson")
	t := traceSession{server: s, pull: &model.TracePull{Id: rand.Uint64(), User: user}, failing: map[string]bool{}}
	t.pullAll(ctx)
	t.lines = slices.Insert(t.lines, 0, Traced{At: time.Now().UTC(), Note: "tracing " + user})
	for ready := len(t.lines); ; {
		_ = control.SetWriteDeadline(time.Now().Add(time.Minute))
		for _, line := range t.lines[:ready] {
			_ = out.Encode(line) // If the client has gone, the Flush below fails too.
		}
		t.lines = t.lines[ready:]
		if control.Flush() != nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(traceInterval):
		}
		err := s.checkStream(r)
		if err == nil && !d.coversUser(user) {
			err = errScopeChanged
		}
		if err != nil {
			_ = out.Encode(Traced{At: time.Now().UTC(), Note: err.Error()})
			return
		}
		// What came after the round began waits for the next, which may bring an earlier message from another node.
		began := time.Now()
		t.pullAll(ctx)
		slices.SortStableFunc(t.lines, func(a, b Traced) int { return a.At.Compare(b.At) })
		ready, _ = slices.BinarySearchFunc(t.lines, began, func(line Traced, at time.Time) int { return line.At.Compare(at) })
	}
}

type traceSession struct {
	server
	pull *model.TracePull

	mu      sync.Mutex
	lines   []Traced
	failing map[string]bool
}

func (t *traceSession) pullAll(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, pullTimeout)
	defer cancel()
	var pulling sync.WaitGroup
	for _, node := range t.Cluster().Nodes {
		pulling.Go(func() {
			caught, err := t.PullTrace(ctx, node.Name, t.pull)
			t.add(node, caught, err)
		})
	}
	pulling.Wait()
}

func (t *traceSession) add(node Node, caught *model.Trace, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	note := func(text string) {
		t.lines = append(t.lines, Traced{At: time.Now().UTC(), Node: node.Name, Note: text})
	}
	switch was := t.failing[node.Name]; {
	case err != nil && !was:
		note(fmt.Sprintf("%s is not traced: %v", node.Name, err))
	case err == nil && was:
		note(node.Name + " is traced again")
	}
	t.failing[node.Name] = err != nil
	for _, m := range caught.GetMessages() {
		t.lines = append(t.lines, Traced{
			At: time.UnixMicro(m.At).UTC(), Node: node.Name, Sent: m.Sent, Local: cmp.Or(m.FloorAddress, node.SIP),
			Remote: m.Flow.GetRemote(), Transport: m.Flow.Transport(), Message: m.Data, Floor: m.FloorAddress != "",
		})
	}
	if lost := caught.GetLost(); lost > 0 {
		note(fmt.Sprintf("%s left out %d messages, which came too fast", node.Name, lost))
	}
}
