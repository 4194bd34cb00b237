package wire

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

func routedBye(route []string) []byte {
	d := &model.Dialog{CallId: "c", Local: "<sip:a@x>;tag=1", Remote: "<sip:b@x>;tag=2", Target: "sip:phone", Route: route}
	return StartRequest(d, BYE, 1, "SIP/2.0/UDP h;branch=z9hG4bK1").End()
}

func TestRouting(t *testing.T) {
	for _, c := range []struct{ routeSet, requestURI, routes, nextHop string }{
		{"", "sip:phone", "", ""},
		{"<sip:p1;lr> <sip:p2>", "sip:phone", "<sip:p1;lr> <sip:p2>", "sip:p1;lr"},
		{"<sip:p1;LR=on;x>", "sip:phone", "<sip:p1;LR=on;x>", "sip:p1;LR=on;x"},
		{"<sip:p1>;lr", "sip:phone", "<sip:p1>;lr", "sip:p1"},
		{"<sip:p1>", "sip:p1", "<sip:phone>", "sip:p1"},
		{"<sip:p1;lrx?a=b> <sip:p2;lr>", "sip:p1;lrx", "<sip:p2;lr> <sip:phone>", "sip:p1;lrx"},
	} {
		request := routedBye(strings.Fields(c.routeSet))
		p, err := Parse(request, &model.Flow{})
		require.Nil(t, err)
		require.Equal(t, "BYE "+c.requestURI+" SIP/2.0", strings.Split(string(request), "\r\n")[0])
		require.Equal(t, c.routes, strings.Join(p.HeaderList("route"), " "))
		require.Equal(t, c.nextHop, NextHop(request))
	}
}

// The peer chooses the Record-Route, and a strict router's becomes our request line.
func FuzzRoute(f *testing.F) {
	f.Add("<sip:p1>")
	f.Add("<sip:a b>")
	f.Add("<>")
	f.Fuzz(func(t *testing.T, route string) {
		if hasControl(route) || len(route) > maxHeader {
			return
		}
		request := routedBye([]string{route})
		line, _, _ := strings.Cut(string(request), "\r\n")
		require.Len(t, strings.Split(line, " "), 3)
		NextHop(request)
	})
}

func TestWhatPrivacyAndAnMCPTTClientLookLike(t *testing.T) {
	read := func(header string) *Parsed {
		_, rest, _ := strings.Cut(string(routedBye(nil)), "\r\n")
		p, err := Parse([]byte("SIP/2.0 488 No\r\n"+header+"\r\n"+strings.Replace(rest, BYE, INVITE, 1)), &model.Flow{})
		require.Nil(t, err)
		require.NoError(t, p.ReadResponse())
		return p
	}
	for value, anonymous := range map[string]bool{"id": true, "critical; User": true, "header;id": true, "none": false, "session": false} {
		require.Equal(t, anonymous, read("Privacy: "+value).Anonymous, value)
	}
	phone, radio := read("Contact: <sip:a>"), read("Contact: <sip:a>;+g.3gpp.mcptt")
	require.True(t, phone.Plain && !phone.McpttClient)
	require.True(t, !radio.Plain && radio.McpttClient)
}
