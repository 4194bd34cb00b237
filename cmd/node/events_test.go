package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func eventsIn(t *testing.T, stream string) (events []serverSentEvent) {
	require.NoError(t, readServerSentEvents(strings.NewReader(stream), func() {}, func(e serverSentEvent) error {
		events = append(events, e)
		return nil
	}))
	return events
}

// If the cursor of an event that was cut short counted, that event would be missed.
func FuzzAStreamThatIsCutGivesOnlyWholeEvents(f *testing.F) {
	f.Add("id: 1.0\n\n:\nid: 2.0\ndata: {}\n\nevent: gap\nid: 9.0\ndata: {}\n\n", uint(22))
	f.Fuzz(func(t *testing.T, stream string, cut uint) {
		stream = strings.ReplaceAll(stream, "\r", "")
		whole, part := eventsIn(t, stream), eventsIn(t, stream[:cut%uint(len(stream)+1)])
		require.LessOrEqual(t, len(part), len(whole))
		for i := range part {
			require.Equal(t, whole[i], part[i])
		}
	})
}
