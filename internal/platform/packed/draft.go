package packed

import (
	"slices"
	"strings"
)

// maxPending bounds the memory of a draft, and yet lets many changes share each copy of a leaf.
const maxPending = 1 << 15

// Draft is a Map with changes. Its zero value is empty. It is for one goroutine, and must not be copied while it has changes.
type Draft struct {
	base    Map
	pending map[string]string
}

// Draft begins a change of the map.
func (m Map) Draft() Draft { return Draft{base: m} }

// Get returns a key's value, or "".
func (d *Draft) Get(key string) string {
	if value, changed := d.pending[key]; changed {
		return value
	}
	return d.base.Get(key)
}

// Set gives a key a value. An empty one deletes the key.
func (d *Draft) Set(key, value string) {
	if d.pending == nil {
		d.pending = map[string]string{}
	}
	d.pending[key] = value
	if len(d.pending) >= maxPending {
		d.Map()
	}
}

// Map returns the map with all changes so far. If there has been none since the last call, it only reads the draft.
func (d *Draft) Map() Map {
	if d.pending == nil {
		return d.base
	}
	changes := make([]change, 0, len(d.pending))
	for key, value := range d.pending {
		changes = append(changes, change{key, value})
	}
	slices.SortFunc(changes, func(a, b change) int { return strings.Compare(a.key, b.key) })
	d.base, d.pending = d.base.with(changes), nil
	return d.base
}
