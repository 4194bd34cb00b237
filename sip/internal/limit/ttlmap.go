package limit

import "time"

// maxGeneration bounds the entries in one generation of a TTLMap.
const maxGeneration = 1 << 20

// TTLMap is a map that keeps an entry for at least its Life, unless it overflows.
// It forgets a whole generation at a time, so nothing has to be swept. It is not safe for concurrent use.
type TTLMap[K comparable, V any] struct {
	Life       time.Duration
	youngSince time.Time
	young, old map[K]V
}

// Get returns an entry, which may be older than Life.
func (m *TTLMap[K, V]) Get(key K) (V, bool) {
	if value, found := m.young[key]; found {
		return value, true
	}
	value, found := m.old[key]
	return value, found
}

// Put adds an entry, or replaces it.
func (m *TTLMap[K, V]) Put(key K, value V, now time.Time) {
	if now.Sub(m.youngSince) > m.Life || len(m.young) >= maxGeneration {
		m.youngSince, m.young, m.old = now, map[K]V{}, m.young
	}
	m.young[key] = value
}
