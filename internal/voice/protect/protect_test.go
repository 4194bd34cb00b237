package protect

import (
	"strings"
	"testing"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/sdes"
)

func packet(sequence uint16) []byte {
	data, _ := (&rtp.Packet{Header: rtp.Header{Version: 2, SequenceNumber: sequence, SSRC: 7}, Payload: []byte("mayday")}).Marshal()
	return data
}

func TestANewReceiverFindsTheRolloverCounterAndCannotBeTurnedBack(t *testing.T) {
	for suite := range profiles {
		key := sdes.Crypto{Suite: suite, Key: strings.Repeat("k", suite.KeySize()), MKI: "\x01"}
		sender, sequence := NewSender(key), uint16(0)
		next := func(step uint16) []byte {
			sequence += step
			encrypted, err := sender.RTP(nil, packet(sequence))
			require.NoError(t, err)
			require.LessOrEqual(t, len(encrypted), len(packet(0))+Overhead)
			return encrypted
		}
		var old []byte
		for range 4 * 40 { // Forty rollovers.
			old = next(1 << 14)
		}
		for range 4 {
			next(1 << 14)
		}

		receiver := NewReceiver(key)
		var found []byte
		for packets := 0; found == nil; packets++ {
			require.Less(t, packets, 3, suite)
			if encrypted := next(1); receiver.Resynchronise(nil, encrypted) {
				found = encrypted
			}
		}
		plain, err := receiver.RTP(nil, found)
		require.NoError(t, err)
		require.Equal(t, packet(sequence), plain)

		for _, replayed := range [][]byte{found, old} {
			for range maxRollovers / trialsPerPacket {
				require.False(t, receiver.Resynchronise(nil, replayed))
			}
			_, err = receiver.RTP(nil, replayed)
			require.Error(t, err)
		}
		_, err = receiver.RTP(nil, next(1))
		require.NoError(t, err)
	}
}

func TestNothingPassesWithoutAKey(t *testing.T) {
	lost := sdes.Crypto{Tag: 1, Suite: sdes.AES128CM80}
	_, err := NewSender(lost).RTP(nil, packet(1))
	require.ErrorIs(t, err, errNoKey)
	_, err = NewReceiver(lost).RTP(nil, packet(1))
	require.ErrorIs(t, err, errNoKey)
}
