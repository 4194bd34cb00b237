package media

import (
	"testing"

	"github.com/pion/rtcp"
	"github.com/stretchr/testify/require"
)

var (
	senderReport   = &rtcp.SenderReport{SSRC: 9, PacketCount: 50}
	receiverReport = &rtcp.ReceiverReport{SSRC: 9, Reports: []rtcp.ReceptionReport{{SSRC: 1, FractionLost: 64}, {SSRC: 2}}}
	description    = rtcp.NewCNAMESourceDescription(9, "radio")
	goodbye        = &rtcp.Goodbye{Sources: []uint32{9}}
	application    = &rtcp.ApplicationDefined{SubType: 1, SSRC: 9, Name: "MCPT"}
)

func compound(packets ...rtcp.Packet) []byte {
	data, err := rtcp.Marshal(packets)
	if err != nil {
		panic(err)
	}
	return data
}

func TestRTCPInAGroup(t *testing.T) {
	ann, bob, cat := member(1), member(2), member(3, muxed)
	m := newModel(t, ann, bob, cat, member(4, continuous), member(5, deaf))
	toListeners := func(data []byte) output { return output{bob.RTCP: data, cat.Audio: data} }

	require.Equal(t, toListeners(compound(senderReport, description, goodbye)),
		m.feed(rtcpChannel, ann.RTCP, compound(senderReport, application, description, goodbye)))
	require.Equal(t, toListeners(compound(senderReport)), m.feed(audioChannel, ann.Audio, compound(senderReport)))
	require.Empty(t, m.feed(rtcpChannel, ann.RTCP, compound(&rtcp.ReceiverReport{}, application)))
	require.Empty(t, m.feed(audioChannel, cat.Audio, compound(receiverReport, description)))
	require.Equal(t, 4, m.metric("rtcp_received_total"))
	require.Empty(t, m.raised())

	families, err := m.registry.Gather()
	require.NoError(t, err)
	var reports, loss float64
	for _, family := range families {
		reports += float64(family.Metric[0].Histogram.GetSampleCount())
		loss += family.Metric[0].Histogram.GetSampleSum()
	}
	require.Equal(t, []float64{2, 0.25}, []float64{reports, loss})
}

func TestRTCPPassesWhole(t *testing.T) {
	report, srtcp := compound(receiverReport, application), append(compound(senderReport), "index and tag"...)
	m := newModel(t, member(1, duplex), member(2, duplex))
	require.Equal(t, output{at(1, 4001): report}, m.feed(rtcpChannel, at(2, 4001), report))
	m = newModel(t, member(1, secure), member(2, secure))
	require.Equal(t, output{at(2, 4001): srtcp}, m.feed(rtcpChannel, at(1, 4001), srtcp))
}

func TestMalformedRTCPIsDropped(t *testing.T) {
	m := newModel(t, member(1, duplex), member(2, duplex))
	report := compound(senderReport)
	for i, data := range [][]byte{
		report[:len(report)-4],
		append(compound(senderReport), 0),
		append([]byte{0x40}, report[1:]...), // Version 1.
		append([]byte{0x81}, report[1:]...), // A report block that is not there.
		speech(codec, "RTP"),
	} {
		require.Empty(t, m.feed(rtcpChannel, at(1, 4001), data))
		require.Equal(t, i+1, m.metric("malformed"))
	}
}
