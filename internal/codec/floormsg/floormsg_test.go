package floormsg

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// wire turns hex into bytes; @ stands for the SSRC 7 and the name MCPT, and # for 7 and MCPC.
func wire(t testing.TB, text string) []byte {
	data, err := hex.DecodeString(strings.NewReplacer(" ", "", "@", "000000074d435054", "#", "000000074d435043").Replace(text))
	require.NoError(t, err)
	return data
}

var wireForms = []struct {
	hex     string
	message Message
}{
	{"80cc0008 @ 0002c800 0605 74656c3a31 00 0b06 0100 00000009 0d021400", Message{
		Type: Request, Has: HasPriority | HasUser | HasTrackInfo | HasIndicator, Priority: 200, User: "tel:1",
		TrackInfo: "\x01\x00\x00\x00\x00\x09", Indicator: IndicatorEmergency | IndicatorQueueing}},
	{"91cc0006 @ 0102003c 0e06 cafef00d 0000 00020300", Message{
		Type: Granted, AckRequired: true, Has: HasDuration | HasTalkerSSRC | HasPriority, Duration: 60, TalkerSSRC: 0xcafef00d, Priority: 3}},
	{"82cc0009 @ 0406 74656c3a3132 05020001 08021234 0d020800 0e06 00000005 0000", Message{
		Type: Taken, Has: HasGrantedParty | HasPermission | HasSequence | HasIndicator | HasTalkerSSRC,
		GrantedParty: "tel:12", Permission: true, Sequence: 0x1234, Indicator: IndicatorImminentPeril, TalkerSSRC: 5}},
	{"83cc0004 @ 0205 0005 6e6f21 00", Message{Type: Deny, Has: HasCause, Cause: DenyReceiveOnly, Phrase: "no!"}},
	{"94cc0002 @", Message{Type: Release, AckRequired: true}},
	{"85cc0003 @ 0802fffe", Message{Type: Idle, Has: HasSequence, Sequence: 0xfffe}},
	{"86cc0003 @ 02020004", Message{Type: Revoke, Has: HasCause, Cause: RevokePreempted}},
	{"88cc0002 @", Message{Type: QueuePositionRequest}},
	{"89cc0003 @ 0302fe09", Message{Type: QueuePositionInfo, Has: HasQueueInfo, QueuePosition: NotQueued, QueuePriority: 9}},
	{"8acc0004 @ 0a020002 0c020400", Message{Type: Ack, Has: HasSource | HasAcked, Source: SourceControlling, Acked: Release}},
	{"90cc000b # 0104 04 733a31 0000 0303 673a31 000000 00020102 0503 753a31 000000 c00002 ff00 000000",
		Message{Type: Connect, AckRequired: true, Call: &Call{
			SessionType: SessionChat, Session: "s:1", Group: "g:1", AudioLine: 1, FloorLine: 2, Inviting: "u:1", MIKEY: "\xff\x00"}}},
	{"90cc0007 # 0102 01 73 00020200 0202 6e6f 04020000 0802 753a", Message{Type: Connect, AckRequired: true, Call: &Call{
		SessionType: SessionPrivate, Session: "s", AudioLine: 2, Warning: "no", Answer: Unconfirmed, Invited: "u:"}}},
	{"91cc0004 # 0102 03 73 07020000",
		Message{Type: Disconnect, AckRequired: true, Call: &Call{SessionType: SessionPrearranged, Session: "s", CalleeBusy: true}}},
	{"82cc0003 # 06020001", Message{Type: Acknowledge, Call: &Call{Reason: Busy}}},
}

func TestWireForms(t *testing.T) {
	for _, c := range wireForms {
		t.Run(c.message.Type.String(), func(t *testing.T) {
			c.message.SSRC = 7
			data := wire(t, c.hex)
			require.Equal(t, append([]byte("x"), data...), c.message.Append([]byte("x")))
			got, err := Parse(data)
			require.NoError(t, err)
			require.Equal(t, []Message{c.message}, got)
		})
	}
}

func TestParseTolerates(t *testing.T) {
	request := []Message{{Type: Request, SSRC: 7, Has: HasPriority, Priority: 9}}
	for name, c := range map[string]struct {
		hex  string
		want []Message
	}{
		"a report first":          {"80c90001 00000007 80cc0003 @ 00020900", request},
		"an unknown subtype":      {"8fcc0002 @ 80cc0003 @ 00020900", request},
		"another application":     {"80cc0002 00000007 4d435046", nil},
		"an unknown field":        {"80cc0005 @ 5003 616263 000000 00020900", request},
		"a field of long length":  {"80cc0005 @ c10002 6162 000000 00020900", request},
		"a value of wrong length": {"80cc0004 @ 0d018000 00020900", request},
		"text that is not UTF-8":  {"80cc0004 @ 0602fffe 00020900", request},
		"faulty track info":       {"80cc0004 @ 0b020108 00020900", request},
		"RTCP padding":            {"a0cc0004 @ 00020900 00000004", request},
		"the IDs of version 13.0": {"80cc0003 @ 66020900", request},
		"the ack bit in an Ack":   {"8acc0003 @ 0c021200", []Message{{Type: Ack, SSRC: 7, Has: HasAcked, Acked: Taken}}},
		"two messages":            {"84cc0002 @ 80cc0003 @ 00020900", []Message{{Type: Release, SSRC: 7}, request[0]}},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := Parse(wire(t, c.hex))
			require.NoError(t, err)
			require.Equal(t, c.want, got)
		})
	}
}

func TestParseRefuses(t *testing.T) {
	for text, want := range map[string]error{
		"80cc":                errNotRTCP,
		"40cc0002 @":          errNotRTCP,
		"80cc0002 @ 00":       errNotRTCP,
		"80cc0003 @":          errPacketOverrun,
		"a0cc0003 @ 000000ff": errPadding,
		"80cc0003 @ 06036162": errFieldOverrun,
		"90cc0003 # 01280373": errFieldOverrun,
		"80cc0003 @ c0010000": errFieldOverrun,
		strings.Repeat("80cc0002 @", maxMessages+1): errTooMany,
		strings.Repeat("00", maxDatagram+1):         errTooLarge,
	} {
		_, err := Parse(wire(t, text))
		require.ErrorIs(t, err, want, text)
	}
}

func TestAppendWritesOnlyWhatIsAllowed(t *testing.T) {
	m := Message{Type: Revoke, AckRequired: true, Has: HasCause | HasUser | HasTrackInfo,
		Phrase: strings.Repeat("é", 200), User: "tel:1", TrackInfo: strings.Repeat("x", maxValue+1)}
	got, err := Parse(m.Append(nil))
	require.NoError(t, err)
	require.Equal(t, []Message{{Type: Revoke, Has: HasCause, Phrase: strings.Repeat("é", 126)}}, got)
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := Message{Type: rapid.SampledFrom(wireForms).Draw(t, "form").message.Type, SSRC: rapid.Uint32().Draw(t, "ssrc")}
		if m.Type&callControl != 0 {
			m.Call = &Call{}
		}
		m.AckRequired = m.Type.layout().mayAskAck && rapid.Bool().Draw(t, "ack")
		values := rapid.OneOf(
			rapid.SliceOfN(rapid.Byte(), 2, 2),
			rapid.SliceOfN(rapid.Byte(), 6, 6),
			rapid.Map(rapid.StringN(0, -1, maxValue), func(s string) []byte { return []byte(s) }))
		for _, id := range m.Type.layout().fieldOrder {
			if value := values.Draw(t, "value"); fieldByID[id].accepts(value) {
				m.set(fieldByID[id], value)
			}
		}
		got, err := Parse(m.Append(nil))
		require.NoError(t, err)
		require.Equal(t, []Message{m}, got)
	})
}

func FuzzParse(f *testing.F) {
	for _, c := range wireForms {
		f.Add(wire(f, c.hex))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		messages, _ := Parse(data)
		for _, m := range messages {
			written := m.Append(nil)
			again, err := Parse(written)
			require.NoError(t, err)
			require.Equal(t, written, again[0].Append(nil))
		}
	})
}
