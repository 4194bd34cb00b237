package sip

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAKeyForProtectedXMLIsRefused(t *testing.T) {
	b := newHarness(t)
	b.withIssuer()
	for _, line := range []string{"REGISTER sip:x", "PUBLISH sip:mcptt@x"} {
		res := b.ask(line, "AQAFgA==", "Content-Type: application/mikey", "Event: poc-settings")
		require.Equal(t, 403, res.StatusCode)
		require.Contains(t, res.String(), "136 authentication of the MIKEY-SAKE I_MESSAGE failed")
		require.Contains(t, res.String(), "confidentiality-protection and integrity-protection")
	}
}
