package radio

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"
)

// A page can hand a position any dialog, so none may add a line to a request.
func FuzzResume(f *testing.F) {
	r, err := New(Config{User: "sip:ann@example.org", Nodes: []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:9")}})
	require.NoError(f, err)
	f.Cleanup(r.Close)
	f.Add("id", "tag", "sip:mcptt@example.org", "sip:session@127.0.0.1:5061;transport=tls")
	f.Add("id\r\nP-Asserted-Identity: <sip:bob@example.org>", "tag", "sip:a@b", "sip:a@b")
	f.Add("id", "tag", "sip:a%0D%0AVia:x@b", "sip:a@b?Route=%0A")
	f.Fuzz(func(t *testing.T, callID, tag, party, target string) {
		c, err := r.Resume(Dialog{CallID: callID, LocalTag: tag, RemoteTag: tag, Local: party, Remote: party, Target: target})
		if err != nil {
			return
		}
		defer c.end(ErrHungUp)
		got, usual := c.dialog.write(request{method: sip.BYE}, 1), r.newDialog(r.service).write(request{method: sip.BYE}, 1)
		for _, lineEnd := range []string{"\r", "\n"} {
			require.Equal(t, strings.Count(usual.String(), lineEnd), strings.Count(got.String(), lineEnd))
		}
	})
}
