package directory

import (
	"context"
	"slices"
	"strings"

	"holdfast/cluster"
)

// Which group calls each user is in, for the limit N6. There is one record for each user in each call, and only the group's
// shard writes it. So no write needs a transaction, and a call of a thousand members needs only one commit.

// GroupCall is a user's place in a group's call.
type GroupCall struct{ User, Group string }

const (
	// groupCallSeparator stands between the two IDs in a key. No URI holds it.
	groupCallSeparator = "\x00"
	// inCall is the whole record: the key says the rest, but an empty value would delete.
	inCall = literal("1")
)

// GroupCalls returns the groups in whose calls a user is, as their shards have last said.
func (d *Directory) GroupCalls(user string) []string { return d.read().groupCalls.get(user) }

// UsersInGroupCalls returns the users for whom GroupCalls has any, sorted.
func (d *Directory) UsersInGroupCalls() (users []string) {
	for user := range d.read().groupCalls.all() {
		users = append(users, strings.Clone(user))
	}
	return slices.Compact(users)
}

// PutGroupCalls stores the places that are taken and deletes the others, in one commit.
func (d *Directory) PutGroupCalls(ctx context.Context, taken map[GroupCall]bool) error {
	changes := make([]cluster.Change, 0, len(taken))
	for place, isTaken := range taken {
		record := literal("")
		if isTaken {
			record = inCall
		}
		changes = append(changes, change(groupCallKey+place.User+groupCallSeparator+place.Group, record))
	}
	// A simulation replays only if the order does not depend on the map's.
	slices.SortFunc(changes, func(a, b cluster.Change) int { return strings.Compare(a.Key, b.Key) })
	return d.store.UpdateDirectory(ctx, nil, changes)
}

func (t *tables) putGroupCall(id string, value []byte) (user string) {
	user, group, _ := strings.Cut(id, groupCallSeparator)
	if value == nil {
		t.groupCalls.remove(user, group)
	} else {
		t.groupCalls.add(user, group)
	}
	return user
}
