// Package refusals remembers the last requests of each user that a node's edge has refused.
//
// Anyone can send such a request in any user's name, so none is written to disk or sent to another node unasked.
// A flood costs a fixed amount of memory, and one that names a few users leaves the others' refusals alone.
package refusals

import (
	"container/list"
	"slices"
	"strings"
	"sync"

	"holdfast/internal/model"
)

const (
	maxUsers   = 5000
	maxPerUser = 10
	// maxText is in bytes. The sender chooses the method, the target, and a part of some causes.
	maxText = 200
)

// Log is safe for concurrent use. Its zero value is empty.
type Log struct {
	mu     sync.Mutex
	byUser map[string]*list.Element
	recent list.List // Of *history, the least recently refused first.
}

type history struct {
	user     string
	refusals []*model.EdgeRefusal // Oldest first. They are shared with readers, so none is changed.
}

// Add takes ownership of a refusal. One that repeats an earlier one takes its place, and is counted.
func (l *Log) Add(user string, r *model.EdgeRefusal) {
	r.Method, r.Target, r.Cause, r.Count = shorten(r.Method), shorten(r.Target), shorten(r.Cause), 1
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.historyOf(user)
	repeats := func(old *model.EdgeRefusal) bool {
		return old.Status == r.Status && old.Cause == r.Cause && old.Method == r.Method && old.Target == r.Target && old.Source == r.Source
	}
	if i := slices.IndexFunc(h.refusals, repeats); i >= 0 {
		r.Count += h.refusals[i].Count
		h.refusals = slices.Delete(h.refusals, i, i+1)
	} else if len(h.refusals) == maxPerUser {
		h.refusals = slices.Delete(h.refusals, 0, 1)
	}
	h.refusals = append(h.refusals, r)
}

func (l *Log) historyOf(user string) *history {
	if known := l.byUser[user]; known != nil {
		l.recent.MoveToBack(known)
		return known.Value.(*history)
	}
	if l.byUser == nil {
		l.byUser = map[string]*list.Element{}
	}
	if len(l.byUser) == maxUsers {
		delete(l.byUser, l.recent.Remove(l.recent.Front()).(*history).user)
	}
	h := &history{user: strings.Clone(user)}
	l.byUser[h.user] = l.recent.PushBack(h)
	return h
}

// Of returns a user's refusals, oldest first.
func (l *Log) Of(user string) []*model.EdgeRefusal {
	l.mu.Lock()
	defer l.mu.Unlock()
	if known := l.byUser[user]; known != nil {
		return slices.Clone(known.Value.(*history).refusals)
	}
	return nil
}

// shorten copies the text, which may otherwise keep a whole message in memory.
func shorten(text string) string {
	return strings.ToValidUTF8(strings.Clone(text[:min(len(text), maxText)]), "?")
}
