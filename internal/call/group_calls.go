package call

// GroupCallDirectory is what all shards have written by [SetGroupCall]. An environment of the procedures may have it.
// Without it, the limit of a user's group calls counts only those of one shard.
type GroupCallDirectory interface {
	// GroupCalls returns the groups in whose calls a user is.
	GroupCalls(user string) []string
	// UsersInGroupCalls returns the users for whom GroupCalls has any, sorted.
	UsersInGroupCalls() []string
}
