package sip

import "time"

// maxRecent bounds one generation of a recent.
const maxRecent = 1 << 20

// recent is a map that keeps an entry for at least its life, unless it overflows,
// and forgets by whole generations, so that nothing has to be swept.
type recent[K comparable, V any] struct {
	life       time.Duration
	born       time.Time
	young, old map[K]V
}

func (r *recent[K, V]) get(key K) (V, bool) {
	if value, found := r.young[key]; found {
		return value, true
	}
	value, found := r.old[key]
	return value, found
}

func (r *recent[K, V]) put(key K, value V, now time.Time) {
	if now.Sub(r.born) > r.life || len(r.young) >= maxRecent {
		r.born, r.young, r.old = now, map[K]V{}, r.young
	}
	r.young[key] = value
}
