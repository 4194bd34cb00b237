package feed

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Cursor is a place in the audit trail: for each shard, the number of its next event.
// Every node numbers the events alike, so a cursor means the same on all of them.
type Cursor []uint64

// String gives the numbers with dots between them.
func (c Cursor) String() string {
	text := make([]byte, 0, 8*len(c))
	for shard, next := range c {
		if shard > 0 {
			text = append(text, '.')
		}
		text = strconv.AppendUint(text, next, 10)
	}
	return string(text)
}

// ParseCursor reads what String wrote in a cluster with so many shards.
func ParseCursor(text string, shards int) (Cursor, error) {
	var c Cursor
	for number := range strings.SplitSeq(text, ".") {
		next, err := strconv.ParseUint(number, 10, 64)
		if err != nil {
			return nil, errors.New("it is not an id that /v1/events gave, which is numbers with dots between them")
		}
		c = append(c, next)
	}
	if len(c) != shards {
		return nil, fmt.Errorf("it is of a cluster with %d shards, and this one has %d", len(c), shards)
	}
	return c, nil
}
