package packed

import (
	"encoding/binary"
	"slices"
	"sort"
	"strings"
	"sync"
)

// A change copies one leaf and the nodes above it, so these trade the cost of a write against the number of objects.
// The collector misses the caches several times for each leaf, and calls compete with it for the cores until it is done.
const (
	maxLeaf     = 8192 // Bytes, and below 65,536 for the sake of node.starts. A longer entry has a leaf to itself.
	maxChildren = 32
)

type change struct{ key, value string }

// buffers holds the memory in which a leaf is put together, before its size is known.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// rebuilder makes the nodes of a new map, and keeps its totals.
type rebuilder struct {
	Map
	buffer *[]byte
}

// with takes changes that are sorted, with at most one for each key.
func (m Map) with(changes []change) Map {
	r := rebuilder{m, buffers.Get().(*[]byte)}
	defer buffers.Put(r.buffer)
	if r.root == nil {
		r.root = &node{}
	}
	level := r.rebuild(nil, r.root, changes)
	for len(level) > 1 {
		level = appendParents(nil, level)
	}
	if len(level) == 0 {
		return Map{}
	}
	r.root = level[0]
	for len(r.root.children) == 1 {
		r.root = r.root.children[0]
	}
	return r.Map
}

// rebuild appends the nodes that take the place of n, and that are of its height.
func (r *rebuilder) rebuild(level []*node, n *node, changes []change) []*node {
	if n.isLeaf() {
		return appendLeaves(level, r.merge(n.entries, changes))
	}
	children := make([]*node, 0, len(n.children)+1)
	next := 0 // The first of n's children that is not dealt with.
	for len(changes) > 0 {
		at := n.childFor(changes[0].key)
		its := len(changes)
		if at+1 < len(n.children) {
			its = sort.Search(len(changes), func(i int) bool { return changes[i].key >= n.children[at+1].first })
		}
		children = appendAll(children, n.children[next:at])
		children = r.rebuild(children, n.children[at], changes[:its])
		next, changes = at+1, changes[its:]
	}
	return appendParents(level, appendAll(children, n.children[next:]))
}

// merge returns a leaf's entries with the changes. They are valid until the next merge.
func (r *rebuilder) merge(entries string, changes []change) []byte {
	merged := (*r.buffer)[:0]
	for _, c := range changes {
		for entries != "" {
			key, value, rest := cutEntry(entries)
			if key > c.key {
				break
			}
			if key == c.key {
				r.count--
				r.bytes -= len(key) + len(value)
			} else {
				merged = append(merged, entries[:len(entries)-len(rest)]...)
			}
			entries = rest
		}
		if c.value != "" {
			r.count++
			r.bytes += len(c.key) + len(c.value)
			merged = appendEntry(merged, c.key, c.value)
		}
	}
	merged = append(merged, entries...)
	*r.buffer = merged
	return merged
}

// appendLeaves cuts entries into leaves of about equal size, so that each has room to grow.
func appendLeaves(level []*node, entries []byte) []*node {
	for len(entries) > 0 {
		size := len(entries)
		if size > maxLeaf {
			size = wholeEntries(entries, size/ceilDivide(size, maxLeaf))
		}
		level = appendNode(level, newLeaf(entries[:size]))
		entries = entries[size:]
	}
	return level
}

// wholeEntries returns the length of the first entry, and of as many after it as keep that within a limit.
func wholeEntries(entries []byte, limit int) (size int) {
	for size < len(entries) {
		end := skipText(entries, skipText(entries, size))
		if size > 0 && end > limit {
			break
		}
		size = end
	}
	return size
}

func skipText(entries []byte, at int) (end int) {
	length, width := binary.Uvarint(entries[at:])
	return at + width + int(length)
}

// appendParents shares children out evenly among as few parents as can have them.
func appendParents(level, children []*node) []*node {
	if len(children) > 0 && len(children) <= maxChildren {
		return appendNode(level, newParent(children))
	}
	for len(children) > 0 {
		share := len(children) / ceilDivide(len(children), maxChildren)
		level = appendNode(level, newParent(slices.Clone(children[:share]))) // A shared array would keep the others' children alive.
		children = children[share:]
	}
	return level
}

// appendAll appends nodes that were neighbours before, so only the first may need to be joined.
func appendAll(level, nodes []*node) []*node {
	if len(nodes) == 0 {
		return level
	}
	return append(appendNode(level, nodes[0]), nodes[1:]...)
}

// appendNode joins two neighbours that would half fill a node, so that deletions leave no tree of nearly empty nodes.
func appendNode(level []*node, n *node) []*node {
	if len(level) == 0 {
		return append(level, n)
	}
	switch last := &level[len(level)-1]; {
	case n.isLeaf() && len((*last).entries)+len(n.entries) <= maxLeaf/2:
		*last = newLeaf([]byte((*last).entries + n.entries))
	case !n.isLeaf() && len((*last).children)+len(n.children) <= maxChildren/2:
		*last = newParent(slices.Concat((*last).children, n.children))
	default:
		return append(level, n)
	}
	return level
}

// newLeaf copies the entries.
func newLeaf(entries []byte) *node {
	starts := make([]byte, 0, 512) // Mostly enough, and on the stack.
	for at := 0; at < len(entries); at = skipText(entries, skipText(entries, at)) {
		starts = binary.BigEndian.AppendUint16(starts, uint16(at))
	}
	var joined strings.Builder
	joined.Grow(len(entries) + len(starts))
	joined.Write(entries)
	joined.Write(starts)
	block := joined.String()
	first, _ := cutText(block)
	return &node{first: first, entries: block[:len(entries)], starts: block[len(entries):]}
}

func newParent(children []*node) *node { return &node{first: children[0].first, children: children} }

func ceilDivide(a, b int) int { return (a + b - 1) / b }
