package refusals

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func TestAFloodStaysWithinItsBoundsAndHidesNoOtherUsersRefusal(t *testing.T) {
	var log Log
	for range 3 {
		log.Add("ann", &model.EdgeRefusal{Status: 403})
	}
	for i := range 10 * maxUsers {
		log.Add("bob", &model.EdgeRefusal{Target: fmt.Sprint(i, strings.Repeat("é", 1000))})
	}
	require.Equal(t, []*model.EdgeRefusal{{Status: 403, Count: 3}}, log.Of("ann"))
	require.Len(t, log.Of("bob"), maxPerUser)
	last := log.Of("bob")[maxPerUser-1].Target
	require.Equal(t, "49999"+strings.Repeat("é", 97)+"?", last)

	for i := range maxUsers {
		log.Add(fmt.Sprint(i), &model.EdgeRefusal{})
	}
	require.Len(t, log.byUser, maxUsers)
	require.Empty(t, log.Of("ann"))
}
