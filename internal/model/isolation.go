package model

// SteppedBackCause is what a node tells clients while it is cut off from a majority that serves them.
const SteppedBackCause = "this node is cut off from its cluster, and another one serves: use that one"

// IsolationError refuses a change while the directory has no quorum. Its text is for the client.
type IsolationError string

func (e IsolationError) Error() string { return string(e) }
