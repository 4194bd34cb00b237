package cluster

import (
	"testing"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"

	"github.com/stretchr/testify/require"
)

// FuzzDecoders feeds every parser of this package's link messages, none of which may panic.
func FuzzDecoders(f *testing.F) {
	changes := []Change{set("a", "1"), {Key: "b"}}
	config := topology.Placement{Replicas: []string{"n1", "n2"}, Voters: []string{"n1"}}
	f.Add(status{serverID: "n1", leaving: true, leaderships: []leadership{{1, 2, true, config}}}.encode())
	f.Add(pollReply{state: voterWilling, log: store.Position{Term: 1, Index: 2}}.encode())
	f.Add(encodeRequest(requestID{1, 2}, []*directoryCall{{body: update{changes, changes}.append(nil)}}))
	f.Fuzz(func(t *testing.T, input []byte) {
		_, _ = decodePollReply("n1", input)
		_, _ = decodeResult(input)
		_, _ = decodeRequest(input)
		if s, err := decodeStatus(input, 3); err == nil {
			for _, l := range s.leaderships {
				require.Less(t, int(l.group), 3)
			}
		}
	})
}
