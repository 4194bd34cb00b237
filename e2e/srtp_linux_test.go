package e2e

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/sdes"
)

func TestEncryptedLegsBehindNATFollowAFloatingAddress(t *testing.T) {
	if !isolated(t) {
		return
	}
	nc := startOnNetwork(t, floatingSIP, floatingMedia)
	legs := nc.joinAtEachNode(nc.behindNAT, encrypting(sdes.AES128GCM))
	speech := legs[0].takeFloor()
	speech.reaches(legs[1:]...)
	relay := legs[1].State().Media
	nc.leader().Kill()
	speech.reaches(legs[1:]...)
	require.Equal(t, relay, legs[1].State().Media)
	require.Equal(t, 2, legs[1].requireFreshKeystreams(legs[0]))
}
