package fsm

import (
	"cmp"
	"maps"
	"slices"
)

// sorted returns a map's values in the order of their keys, so that the same input always has the same output.
func sorted[K cmp.Ordered, V any](m map[K]V) []V {
	values := make([]V, 0, len(m))
	for _, key := range slices.Sorted(maps.Keys(m)) {
		values = append(values, m[key])
	}
	return values
}

// unlist removes a value from the list of a key, and the key with its last value.
func unlist[K, V comparable](lists map[K][]V, key K, value V) {
	lists[key] = without(lists[key], value)
	if len(lists[key]) == 0 {
		delete(lists, key)
	}
}

// without removes an item from a list, in place.
func without[V comparable](list []V, item V) []V {
	return slices.DeleteFunc(list, func(other V) bool { return other == item })
}
