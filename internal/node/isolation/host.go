package isolation

import (
	"cmp"
	"slices"
)

// Candidate is a node that could host an isolated shard.
type Candidate struct {
	Name string
	// Serves says that it hosts the shard now, and IsReplica that its disk has the shard's records.
	Serves, IsReplica bool
}

// Host returns the one of the linked nodes that should host a shard, or false if there are none. All of them reach the same result.
// One that serves keeps the shard, so that a node which joins the island moves no call. A replica knows the emergencies that stand.
func Host(candidates []Candidate) (Candidate, bool) {
	if len(candidates) == 0 {
		return Candidate{}, false
	}
	first := func(a, b bool) int {
		switch {
		case a == b:
			return 0
		case a:
			return -1
		}
		return 1
	}
	return slices.MinFunc(candidates, func(a, b Candidate) int {
		if a.Serves && b.Serves { // Islands that meet may disagree on who the replicas are, and each would then yield to the other.
			return cmp.Compare(a.Name, b.Name)
		}
		return cmp.Or(first(a.Serves, b.Serves), first(a.IsReplica, b.IsReplica), cmp.Compare(a.Name, b.Name))
	}), true
}
