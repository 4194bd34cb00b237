package model

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestVersion1ForwardsNoNewerHeaders(t *testing.T) {
	for _, msg := range []*Message{{RequiresPrack: true}, {Rseq: 1}, {Anonymous: true}, {McpttClient: true}} {
		require.Zero(t, (&Offer{Message: msg}).AsVersion1().Message.SizeVT())
		require.NotZero(t, msg.SizeVT(), "the edge's own is unchanged")
	}
}
