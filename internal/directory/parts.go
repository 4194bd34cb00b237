package directory

import (
	"slices"

	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// How a change that is too large for one commit is cut up.

const (
	// partSize is in bytes. Registrations wait while a node applies a part, which then takes a few milliseconds.
	// It is also too small for the cluster to stage in pieces.
	partSize = 64 << 10
	// userOverhead counts for each record and for each member of a group, since every shard looks at each user whom a part concerns.
	userOverhead = 128
	// progressStep is how many changes pass between two reports.
	progressStep = 100_000
)

// inSafeOrder takes the order of provision.Diff, in which a role comes before its users, and a user before its groups and
// aliases. It puts the deletions last, and in reverse. So after any part, every user has its role, and every member exists.
func inSafeOrder(changes []provision.Change) []provision.Change {
	ordered := make([]provision.Change, 0, len(changes))
	for _, c := range changes {
		if c.Action != provision.Deleted {
			ordered = append(ordered, c)
		}
	}
	for _, c := range slices.Backward(changes) {
		if c.Action == provision.Deleted {
			ordered = append(ordered, c)
		}
	}
	return ordered
}

// cutIntoParts ends each part with the change that fills it. Work on what a record was counts too, such as a group's old members.
func cutIntoParts(changes []provision.Change) (parts [][]provision.Change) {
	first, size := 0, 0
	for i, c := range changes {
		size += max(sizeOf(c.Old), sizeOf(c.New))
		if size >= partSize || i == len(changes)-1 {
			parts = append(parts, changes[first:i+1])
			first, size = i+1, 0
		}
	}
	return parts
}

func sizeOf(r provision.Record) int {
	group, _ := r.(*model.Group)
	return r.SizeVT() + userOverhead*(1+len(group.GetMembers()))
}
