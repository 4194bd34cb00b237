// Package collections has the few operations on maps and lists that the state machines share.
package collections

import (
	"cmp"
	"maps"
	"slices"
)

// Sorted returns a map's values in the order of their keys, so that the same input always has the same output.
func Sorted[K cmp.Ordered, V any](m map[K]V) []V {
	values := make([]V, 0, len(m))
	for _, key := range slices.Sorted(maps.Keys(m)) {
		values = append(values, m[key])
	}
	return values
}

// Unlist removes a value from the list of a key, and the key with its last value.
func Unlist[K, V comparable](lists map[K][]V, key K, value V) {
	lists[key] = Without(lists[key], value)
	if len(lists[key]) == 0 {
		delete(lists, key)
	}
}

// Without removes an item from a list, in place.
func Without[V comparable](list []V, item V) []V {
	return slices.DeleteFunc(list, func(other V) bool { return other == item })
}
