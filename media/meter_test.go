package media

import (
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"
)

func TestALegsMeterHasItsOwnLossAndJitter(t *testing.T) {
	r := newRig(t, relayHost, false, nil)
	talker, listener := r.radio(1, radioHost), r.radio(2, radioHost)
	talker.Meter, listener.Meter = &Meter{}, &Meter{}
	r.Apply(Plan{Legs: []Leg{talker.Leg, listener.Leg}, Talkers: []Talker{{1, talker.ID}}})

	// The timestamps step by 200 ms, and the packets come as fast as they can, so each is early by nearly that much.
	for sequence := uint16(1); sequence <= 101; sequence++ {
		if sequence%5 != 0 {
			sent := packet(rtp.Header{PayloadType: codec, SequenceNumber: sequence, Timestamp: 3200 * uint32(sequence), SSRC: 9}, "words")
			talker.audio.send(sent)
			listener.audio.expect(sent)
		}
	}
	report, err := (&rtcp.ReceiverReport{SSRC: 5, Reports: []rtcp.ReceptionReport{{SSRC: 9, FractionLost: 64}}}).Marshal()
	require.NoError(t, err)
	listener.rtcp.send(report)

	require.Eventually(t, func() bool {
		return talker.Meter.Read().Packets == 81 && listener.Meter.Read().ReportedLoss > 0
	}, patience, time.Millisecond)
	r.Apply(Plan{Talkers: []Talker{{1, 0}}}) // So that the kernel's last counts are in.
	got := talker.Meter.Read()
	require.EqualValues(t, 20, got.Lost)
	require.Greater(t, got.Jitter, 20*time.Millisecond)
	require.Less(t, got.Jitter, maxTransitStep)
	require.WithinRange(t, got.LastPacket, started, time.Now())
	require.Equal(t, Reading{ReportedLoss: 0.25}, listener.Meter.Read())
	require.Equal(t, inKernel, r.count(sentByKernel) > 0)
}

func TestAListenersKeepAlivesHaveNoJitter(t *testing.T) {
	r := newRig(t, relayHost, false, nil)
	listener := r.radio(1, radioHost)
	listener.Meter = &Meter{}
	r.Apply(Plan{Legs: []Leg{listener.Leg}})
	for sequence := uint16(1); sequence <= 10; sequence++ {
		listener.audio.send(packet(rtp.Header{PayloadType: codec, SequenceNumber: sequence, Timestamp: 3200 * uint32(sequence), SSRC: 9}, ""))
	}
	require.Eventually(t, func() bool { return listener.Meter.Read().Packets == 10 }, patience, time.Millisecond)
	require.Zero(t, listener.Meter.Read().Jitter)
}
