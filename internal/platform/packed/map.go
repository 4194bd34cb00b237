// Package packed is a sorted map of strings for millions of entries. A [Map] never changes, so it is read without
// a lock, and to keep a copy of one instant costs nothing. A [Draft] makes the next one, and shares all that it leaves alone.
//
// It is a B+ tree whose leaves each hold many entries in one string. Go's collector therefore has two objects to mark for each
// leaf, where a built-in map would give it two for each entry. map.go reads the tree, and draft.go and rebuild.go change it.
package packed

import (
	"encoding/binary"
	"iter"
	"strings"
)

// Map holds no empty value. Its zero value is an empty map.
// A key or value that it returns is part of a leaf, and keeps that whole leaf in memory.
type Map struct {
	root  *node
	count int
	bytes int
}

// node is a leaf, or else has children, which are all of one height. None is empty.
type node struct {
	first    string // The lowest key below it.
	entries  string // For each: the key's length, the key, the value's length, the value.
	starts   string // Where each entry begins, in two bytes. It shares one object with entries.
	children []*node
}

func (n *node) isLeaf() bool { return n.children == nil }

// Len returns the number of entries.
func (m Map) Len() int { return m.count }

// Bytes returns the length of all keys and values together.
func (m Map) Bytes() int { return m.bytes }

// Get returns a key's value, or "".
func (m Map) Get(key string) string {
	n := m.root
	if n == nil {
		return ""
	}
	for !n.isLeaf() {
		n = n.children[n.childFor(key)]
	}
	rest := n.entriesFrom(key)
	if rest == "" {
		return ""
	}
	found, value, _ := cutEntry(rest)
	if found != key {
		return ""
	}
	return value
}

// entriesFrom returns a leaf's entries, without those whose keys are lower than the one given.
func (n *node) entriesFrom(lowest string) (rest string) {
	for low, high := 0, len(n.starts)/2; low < high; {
		middle := (low + high) / 2
		entries := n.entries[int(n.starts[2*middle])<<8|int(n.starts[2*middle+1]):]
		key, _ := cutText(entries)
		if key < lowest {
			low = middle + 1
		} else {
			high, rest = middle, entries
		}
	}
	return rest
}

// childFor returns the last child that does not begin after the key, or else the first.
func (n *node) childFor(key string) int {
	low, high := 0, len(n.children)
	for high-low > 1 {
		middle := (low + high) / 2
		if n.children[middle].first <= key {
			low = middle
		} else {
			high = middle
		}
	}
	return low
}

// All yields the entries in the order of their keys.
func (m Map) All() iter.Seq2[string, string] { return m.From("") }

// From is All, without the keys that are lower than the one given.
func (m Map) From(lowest string) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		if m.root != nil {
			m.root.walk(lowest, yield)
		}
	}
}

// Under is All for the keys that begin with a prefix. It yields them without the prefix.
func (m Map) Under(prefix string) iter.Seq2[string, string] {
	return func(yield func(rest, value string) bool) {
		for key, value := range m.From(prefix) {
			rest, found := strings.CutPrefix(key, prefix)
			if !found || !yield(rest, value) {
				return
			}
		}
	}
}

func (n *node) walk(lowest string, yield func(key, value string) bool) (more bool) {
	if !n.isLeaf() {
		for _, child := range n.children[n.childFor(lowest):] {
			if !child.walk(lowest, yield) {
				return false
			}
		}
		return true
	}
	for rest := n.entriesFrom(lowest); rest != ""; {
		var key, value string
		key, value, rest = cutEntry(rest)
		if !yield(key, value) {
			return false
		}
	}
	return true
}

func appendEntry(entries []byte, key, value string) []byte {
	entries = append(binary.AppendUvarint(entries, uint64(len(key))), key...)
	return append(binary.AppendUvarint(entries, uint64(len(value))), value...)
}

// cutEntry trusts its input, which only appendEntry writes.
func cutEntry(entries string) (key, value, rest string) {
	key, rest = cutText(entries)
	value, rest = cutText(rest)
	return key, value, rest
}

func cutText(s string) (text, rest string) {
	length, at := 0, 0
	for ; s[at] >= 0x80; at++ {
		length |= int(s[at]&0x7f) << (7 * at)
	}
	length |= int(s[at]) << (7 * at)
	s = s[at+1:]
	return s[:length], s[length:]
}
