// Package timers keeps deadlines for the state machines, which own no clock.
package timers

import (
	"container/heap"
	"math"
)

// Never is later than every deadline.
const Never int64 = math.MaxInt64

// Earliest returns the first of the deadlines that are set, that is, not 0.
func Earliest(deadlines ...int64) int64 {
	first := Never
	for _, at := range deadlines {
		if at != 0 {
			first = min(first, at)
		}
	}
	return first
}

// Due reports whether a deadline is set and has come.
func Due(deadline, now int64) bool { return deadline != 0 && deadline <= now }

// Queue holds at most one deadline for each key. The zero value is empty.
type Queue[K comparable] struct {
	heap  entries[K]
	byKey map[K]*entry[K]
}

// Set replaces the key's deadline. 0 and Never remove it.
func (q *Queue[K]) Set(key K, at int64) {
	e := q.byKey[key]
	switch unset := at == 0 || at == Never; {
	case unset && e != nil:
		heap.Remove(&q.heap, e.index)
		delete(q.byKey, key)
	case unset:
	case e != nil:
		e.at = at
		heap.Fix(&q.heap, e.index)
	default:
		if q.byKey == nil {
			q.byKey = map[K]*entry[K]{}
		}
		e = &entry[K]{key: key, at: at}
		q.byKey[key] = e
		heap.Push(&q.heap, e)
	}
}

// Next returns the earliest deadline, or Never.
func (q *Queue[K]) Next() int64 {
	if len(q.heap) == 0 {
		return Never
	}
	return q.heap[0].at
}

// Pop removes and returns a key whose deadline has come.
func (q *Queue[K]) Pop(now int64) (key K, ok bool) {
	if q.Next() > now {
		return key, false
	}
	key = q.heap[0].key
	q.Set(key, 0)
	return key, true
}

type entry[K any] struct {
	key   K
	at    int64
	index int
}

type entries[K any] []*entry[K]

func (h entries[K]) Len() int           { return len(h) }
func (h entries[K]) Less(i, j int) bool { return h[i].at < h[j].at }

func (h entries[K]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *entries[K]) Push(x any) {
	e := x.(*entry[K])
	e.index = len(*h)
	*h = append(*h, e)
}

func (h *entries[K]) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return e
}
