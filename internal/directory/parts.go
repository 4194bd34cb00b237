package directory

import (
	"slices"

	"holdfast/internal/operator/provision"
)

// How a change that is too large for one commit is cut up.

const (
	// partSize is in bytes. Registrations wait while a node applies a part, which then takes some tens of milliseconds.
	partSize = 1 << 20
	// changeOverhead counts for each change beside its record, so that a part also has a limit of deletions.
	changeOverhead = 128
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
		size += changeOverhead + max(c.Old.SizeVT(), c.New.SizeVT())
		if size >= partSize || i == len(changes)-1 {
			parts = append(parts, changes[first:i+1])
			first, size = i+1, 0
		}
	}
	return parts
}
