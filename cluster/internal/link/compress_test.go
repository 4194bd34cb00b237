package link

import (
	"bytes"
	"crypto/rand"
	"io"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func readBatches(input []byte) (frames []byte, err error) {
	r := batchReader{frames: frameReader{source: bytes.NewReader(input)}}
	for {
		f, err := r.next()
		if err != nil {
			return frames, err
		}
		frames = f.append(frames)
	}
}

func repetitiveBatch(frames int) []byte {
	return bytes.Repeat(frame{kind: kindMessage, body: bytes.Repeat([]byte("INVITE "), 100)}.append(nil), frames)
}

func TestCompressedFramesAreReadInTheirPlace(t *testing.T) {
	batch, plain := repetitiveBatch(1000), frame{kind: kindCancel, call: 1}.append(nil)
	packed := compress(batch)
	require.Less(t, len(packed), len(batch)/10)
	got, err := readBatches(slices.Concat(plain, packed, packed, plain))
	require.ErrorIs(t, err, io.EOF)
	require.True(t, bytes.Equal(slices.Concat(plain, batch, batch, plain), got))

	noise := make([]byte, largeBatch)
	rand.Read(noise)
	require.Equal(t, noise, compress(noise))
}

func TestOnlyASlowOrDistantLinkIsCompressed(t *testing.T) {
	slow, fast := func() uint64 { return fastLink - 1 }, func() uint64 { return fastLink }
	require.True(t, worthCompressing(largeBatch, 0, slow))
	require.False(t, worthCompressing(largeBatch, 0, fast))
	require.False(t, worthCompressing(largeBatch-1, 0, slow))
	require.True(t, worthCompressing(smallBatch, distantRoundTrip, fast))
	require.False(t, worthCompressing(maxBatch+1, distantRoundTrip, slow))
}

func TestACompressedFrameIsBounded(t *testing.T) {
	_, err := readBatches(compress(make([]byte, maxBatch+headerSize)))
	require.ErrorContains(t, err, "invalid compressed frame")
	_, err = readBatches(compress(bytes.Repeat(compress(repetitiveBatch(10)), 10)))
	require.ErrorContains(t, err, "inside another")
}

func FuzzBatches(f *testing.F) {
	f.Add(compress(repetitiveBatch(3)))
	f.Fuzz(func(t *testing.T, input []byte) {
		frames, _ := readBatches(input)
		again, err := readBatches(compress(frames[:min(len(frames), maxBatch)]))
		require.Error(t, err)
		require.True(t, bytes.HasPrefix(frames, again))
		require.True(t, len(frames) > maxBatch || len(again) == len(frames))
	})
}
