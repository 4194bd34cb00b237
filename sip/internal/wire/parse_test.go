package wire

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

const tidy = `INVITE sip:mcptt@x SIP/2.0
Via: SIP/2.0/UDP 127.0.0.9:5070;branch=z9hG4bK1;rport
Via: SIP/2.0/UDP 127.0.0.8;branch=z9hG4bK2
From: "Ann, <the> \"first\"" <sip:ann@x;user=ip>;tag=a1
To: <sip:mcptt@x>
Call-ID: c1
CSeq: 7 INVITE
Contact: <sip:ann@127.0.0.9:5070;ob>;+sip.instance="<urn:uuid:1>"
Supported: timer, 100rel
Session-Expires: 600;refresher=uac
Content-Type: text/plain
Content-Length: 2

hi`

var testFlow = &model.Flow{Edge: "n1", Remote: "127.0.0.7:4000"}

// wire returns the tidy request with some replacements, as it is sent.
func tidyWith(replacements ...string) []byte {
	return []byte(strings.ReplaceAll(strings.NewReplacer(replacements...).Replace(tidy), "\n", "\r\n"))
}

func TestTheEdgeReadsWhatTheDialogNeeds(t *testing.T) {
	r, err := Parse(tidyWith(), testFlow)
	require.Nil(t, err)
	require.Equal(t, "SIP/2.0/UDP 127.0.0.9:5070;branch=z9hG4bK1;rport=4000;received=127.0.0.7", r.Via[0])
	require.Equal(t, []any{"a1", uint32(7), "sip:ann@127.0.0.9:5070;ob", "urn:uuid:1", true, true, uint32(600), "uac", "hi"},
		[]any{r.RemoteTag, r.Cseq, r.Contact, r.Instance, r.SupportsTimer, r.Correctable, r.SessionExpires, r.Refresher, string(r.RawBody)})
	require.Equal(t, "sip:ann@x", IdentityIn(r.From))
}

func TestOtherSpellingsReadAsTheTidyOne(t *testing.T) {
	want, _ := Parse(tidyWith(), testFlow)
	for name, replacements := range map[string][]string{
		"compact names": {"Via:", "v:", "From:", "f:", "To:", "t:", "Call-ID:", "i:", "Contact:", "m:", "Supported:", "k:",
			"Session-Expires:", "x:", "Content-Type:", "c:", "Content-Length:", "L:"},
		"any letter case":       {"Call-ID", "CALL-id", "timer", "TIMER", "refresher=uac", "Refresher=UAC", "+sip.instance", "+SIP.Instance"},
		"folded lines":          {"CSeq: 7 ", "CSeq:\n  7\n\t", "timer, ", "timer,\n "},
		"space around":          {"Call-ID: ", "Call-ID \t:   ", "600;refresher=uac", "600 ; refresher = uac"},
		"values joined":         {"rport\nVia: ", "rport , "},
		"values apart":          {"timer, ", "timer\nSupported: "},
		"line ends before it":   {"INVITE sip:", "\n\nINVITE sip:"},
		"bytes after the body":  {"\nhi", "\nhi there"},
		"no Content-Length":     {"Content-Length: 2\n", ""},
		"an unknown header":     {"Call-ID", "X-Odd: \"un<balanced\nCall-ID"},
		"zeros before a number": {"CSeq: 7", "CSeq: 0007"},
	} {
		got, err := Parse(tidyWith(replacements...), testFlow)
		require.Nil(t, err, name)
		require.True(t, want.EqualVT(got.Message), "%s: %v", name, got.Message)
		require.Equal(t, "hi", string(got.RawBody), name)
	}
}

func TestAMalformedRequestIsRefusedWithItsCause(t *testing.T) {
	for _, c := range []struct{ old, faulty, cause string }{
		{"Call-ID: c1\n", "", "one Call-ID header, and this has 0"},
		{"To: <sip:mcptt@x>\n", "To: <sip:a@x>\nTo: <sip:b@x>\n", "one To header, and this has 2"},
		{"To: <sip:mcptt@x>", "To: <sip:mcptt@x", "no valid address"},
		{"7 INVITE", "7 BYE", "CSeq names BYE"},
		{"7 INVITE", "4294967296 INVITE", "below 2^31"},
		{"7 INVITE", "INVITE", "not a number and a method"},
		{"Length: 2", "Length: 9", "Content-Length is 9, but the body has 2"},
		{"Length: 2", "Length: -2", "not one number"},
		{"Length: 2", "Length: 2\nl: 1", "not one number"},
		{"Contact: <sip:", "Contact: <sip :", "Contact is no valid address"},
		{"600", "soon", "Session-Expires is not a number"},
		{"Supported", "no colon\nSupported", "cannot be read"},
		{"text/plain", "text\x00plain", "control character"},
		{"text/plain", strings.Repeat("x", maxHeader+1), "longer than 4096"},
		{"Supported", strings.Repeat("X: y\n", maxHeaders) + "Supported", "more than 128 headers"},
		{"Supported", "Via: " + strings.Repeat("a,", 69) + "\nSupported", "Via has more than 70 entries"},
		{"Supported", strings.Repeat("Record-Route: a,a,a\n", 11) + "Supported", "Record-Route has more than 32 entries"},
		{"Supported", strings.Repeat("Path: "+strings.Repeat("a", 1400)+"\n", 3) + "Supported", "Path has more than 4096 bytes"},
		{";ob>", ";" + strings.Repeat("o", maxContactURI) + ">", "Contact is longer than 2048"},
		{"@x SIP/2.0", "@x SIP/3.0", "only SIP/2.0"},
	} {
		r, err := Parse(tidyWith(c.old, c.faulty), testFlow)
		require.NotNil(t, r, c.cause)
		require.Contains(t, err.Cause, c.cause)
	}
}

func TestOnlyARetransmissionSharesATransaction(t *testing.T) {
	transaction := func(remote string, replacements ...string) uint64 {
		r, err := Parse(tidyWith(replacements...), &model.Flow{Remote: remote})
		require.Nil(t, err)
		return r.Transaction
	}
	first := transaction("127.0.0.7:1")
	require.Equal(t, first, transaction("127.0.0.7:2", "z9hG4bK1", "z9hG4bK9"), "sent anew to another node")
	require.Equal(t, first, transaction("127.0.0.7:1", "INVITE", "CANCEL"))
	for _, other := range []uint64{
		transaction("127.0.0.6:1"), transaction("127.0.0.7:1", "CSeq: 7", "CSeq: 8"), transaction("127.0.0.7:1", "INVITE", "BYE"),
		transaction("127.0.0.7:1", "tag=a1", "tag=a2"), transaction("127.0.0.7:1", "c1", "c2"),
	} {
		require.NotEqual(t, first, other)
	}
}

// frames feeds a stream to a framer in pieces.
func frames(stream []byte, piece func() int) (got []string) {
	var f Framer
	for used, arrived := 0, 0; arrived < len(stream); {
		arrived = min(len(stream), arrived+piece())
		for {
			frame, kind := f.Next(stream[used:arrived])
			used += len(frame)
			if kind == Incomplete {
				break
			}
			if kind == Unframeable || kind == Oversized {
				return append(got, fmt.Sprint("fault ", kind))
			}
			if kind != Padding {
				got = append(got, string(frame))
			}
		}
	}
	return got
}

func TestAStreamMayBeSplitAnywhere(t *testing.T) {
	want := []string{string(tidyWith()), "\r\n\r\n", string(tidyWith("Content-Length: 2", "l:\n 6", "\nhi", "\n\n\nhi")), string(tidyWith())}
	stream := []byte(want[0] + want[1] + want[2] + "\r\n" + want[3])
	rapid.Check(t, func(t *rapid.T) {
		require.Equal(t, want, frames(stream, func() int { return rapid.IntRange(1, 300).Draw(t, "piece") }))
	})
}

func FuzzFramer(f *testing.F) {
	f.Add(append(tidyWith(), "\r\n\r\n"...), 3)
	f.Fuzz(func(t *testing.T, stream []byte, piece int) {
		require.Equal(t, frames(stream, func() int { return len(stream) }), frames(stream, func() int { return 1 + piece&63 }))
	})
}

// Whatever a request holds, our answer to it is one message with no header of the sender's making.
func FuzzParse(f *testing.F) {
	f.Add(tidyWith())
	f.Add(tidyWith("INVITE sip:mcptt@x SIP/2.0", "SIP/2.0 486 Busy\nWarning: 399 a \"b\""))
	for _, name := range []string{"v", "Record-Route"} {
		f.Add(tidyWith("Supported", strings.Repeat(name+":"+strings.Repeat("a,", 2000)+"\n", 15)+"Supported"))
		f.Add(tidyWith("Supported", strings.Repeat(name+":"+strings.Repeat("a", 4000)+"\n", 15)+"Supported"))
	}
	f.Add(tidyWith(";rport", strings.Repeat(";rport", 600)))
	f.Add(tidyWith("INVITE sip:", strings.Repeat("A", 40000)+" sip:"))
	f.Add(tidyWith("INVITE sip:mcptt@x SIP/2.0", "SIP/2.0 486 "+strings.Repeat("é", 20000)))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := Parse(data, testFlow)
		if r == nil {
			require.NotNil(t, err)
			return
		}
		require.LessOrEqual(t, len(Echo(r.Message, "tag")), min(model.MaxEchoedHeaders, len(data)+model.MaxRefusalGrowth/2))
		require.LessOrEqual(t, len(r.Reason), maxReason)
		warnings := []*model.Warning{{Code: MCPTTWarning, Text: string(data)}}
		if r.Status != 0 && err == nil {
			_ = r.ReadResponse()
			warnings = append(warnings, r.Warnings...)
		}
		answer := StatelessResponse(r.Message, 400, HeaderBuf{}.AddWarnings("x", warnings...))
		headers := 5 + len(r.Via) + len(r.RecordRoute) + len(warnings)
		require.Equal(t, 2+headers, bytes.Count(answer, []byte("\r\n")))
		require.Equal(t, 2*(2+headers), bytes.Count(answer, []byte("\r"))+bytes.Count(answer, []byte("\n")))
	})
}

func TestCheckingTheListsAllocatesNothing(t *testing.T) {
	r, _ := Parse(tidyWith(), testFlow)
	require.Zero(t, testing.AllocsPerRun(10, func() { _ = r.limitLists() }))
}
