package provision

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestFaultsOfTheIssuer(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "text"), []byte("no PEM"), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "cut"), []byte("-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----\n"),
		0o600))
	for _, oidc := range []string{
		`https://id.x.org #! must be a mapping`,
		`{audience: a} #! issuer`,
		`{issuer: id.x.org} #! not an https URL`,
		`{issuer: 'https://'} #! not an https URL`,
		`{issuer: 'http://id.x.org'} #! only on loopback`,
		`{issuer: 'http://127.0.0.1.x.org'} #! only on loopback`,
		`{issuer: 'http://localhost@id.x.org'} #! only on loopback`,
		`{issuer: 'https://id.x.org', audience: [a, b]} #! a single value`,
		`{issuer: 'https://id.x.org', audiense: a} #! did you mean audience?`,
		`{issuer: 'https://id.x.org', ca_file: DIR/none} #! no such file`,
		`{issuer: 'https://id.x.org', ca_file: DIR/text} #! holds no certificate`,
		`{issuer: 'https://id.x.org', ca_file: DIR/cut} #! x509`,
	} {
		t.Run(oidc, func(t *testing.T) { requireFaults(t, "domain: x.org\noidc: "+strings.ReplaceAll(oidc, "DIR", dir)) })
	}
}

func TestAnIssuerWithNoAudienceIsAcceptedWithAWarning(t *testing.T) {
	for _, url := range []string{"https://id.x.org/realm", "http://localhost:8000", "http://[::1]"} {
		p, warnings, err := Parse("f", []byte("domain: x.org\noidc: {issuer: '"+url+"'}"))
		require.NoError(t, err)
		require.Equal(t, []string{url, "mcptt_id"}, []string{p.System.Issuer.Url, p.System.Issuer.Claim})
		require.Contains(t, strings.Join(warnings, "\n"), "oidc has no audience")
	}
}
