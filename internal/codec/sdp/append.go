package sdp

import (
	"cmp"
	"strconv"
	"strings"

	"holdfast/internal/model"
)

// Append appends m as an offer or an answer, with one m= line for each entry of its layout.
func Append(dst []byte, m *model.Media) []byte {
	address := cmp.Or(m.Audio.GetAddress(), m.Floor.GetAddress())
	w := writer(dst).line("v=0")
	w = w.text("o=- ").long(m.Origin).text(" ").long(m.Version).text(" ").address(address)
	w = w.line("s=-").text("c=").address(address).line("t=0 0")
	for _, value := range m.Keying {
		w = w.text("a=key-mgmt:").line(value)
	}
	for _, entry := range layout(m) {
		switch {
		case entry == audioLine && len(m.Audio.GetFormats()) > 0:
			w = w.audio(m.Audio, address)
		case entry == audioLine:
			w = w.line("m=audio 0 RTP/AVP 0")
		case entry == floorLine && m.Floor != nil:
			w = w.floor(m.Floor, address)
		case entry == floorLine:
			w = w.line("m=application 0 udp MCPTT")
		default:
			w = w.text("m=").line(entry)
		}
	}
	return w
}

var usualLayout = []string{audioLine, floorLine}

func layout(m *model.Media) []string {
	switch {
	case len(m.Layout) > 0:
		return m.Layout
	case m.Floor != nil:
		return usualLayout
	}
	return usualLayout[:1]
}

// writer builds SDP the way append builds a slice.
type writer []byte

func (w writer) text(s string) writer   { return append(w, s...) }
func (w writer) number(n uint32) writer { return w.long(uint64(n)) }
func (w writer) long(n uint64) writer   { return strconv.AppendUint(w, n, 10) }
func (w writer) end() writer            { return w.text("\r\n") }
func (w writer) line(s string) writer   { return w.text(s).end() }

// address ends an o= or c= line.
func (w writer) address(ip string) writer {
	if strings.Contains(ip, ":") {
		return w.text("IN IP6 ").line(ip)
	}
	return w.text("IN IP4 ").line(cmp.Or(ip, "0.0.0.0"))
}

func (w writer) connectionUnless(sessionAddress, ip string) writer {
	if ip == sessionAddress {
		return w
	}
	return w.text("c=").address(ip)
}
