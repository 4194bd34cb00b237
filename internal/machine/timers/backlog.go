package timers

// Backlog is work that is due now, but done a little at a time: first in, first
// out, and each key once. The zero value is empty.
type Backlog[K comparable] struct {
	order  []K
	queued map[K]struct{}
}

// Add queues the key unless it is waiting already.
func (b *Backlog[K]) Add(key K) {
	if _, waiting := b.queued[key]; waiting {
		return
	}
	if b.queued == nil {
		b.queued = map[K]struct{}{}
	}
	b.queued[key] = struct{}{}
	b.order = append(b.order, key)
}

// Len returns how many keys wait.
func (b *Backlog[K]) Len() int { return len(b.order) }

// Pop removes and returns the key that has waited longest.
func (b *Backlog[K]) Pop() (key K, ok bool) {
	if len(b.order) == 0 {
		return key, false
	}
	key, b.order = b.order[0], b.order[1:]
	delete(b.queued, key)
	return key, true
}
