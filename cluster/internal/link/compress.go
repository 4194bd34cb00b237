package link

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"
)

// A group's fan-out repeats itself, so a batch of frames may travel as one frame, compressed with Zstandard.
// Each batch stands alone. A session then holds no history, and a batch's length says nothing of any other's content.
const (
	// largeBatch is a burst, or has gathered because the link is slow.
	largeBatch = 32 << 10
	// A near link that carries fastLink bytes a second sends a batch in about the time that it takes to compress and unpack it.
	fastLink = 100e6
	// To a distant peer, TCP needs a round trip to repair each loss and to open its window, so every packet counts.
	smallBatch       = 1 << 10
	distantRoundTrip = 2 * time.Millisecond
	// maxBatch bounds a batch that is compressed. It has room for the largest message, and what goes with that.
	maxBatch = 2 * MaxMessage
)

// The options are valid, so there are no errors. The codecs are shared, and made at first use because of their tables.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(4),
			zstd.WithEncoderCRC(false), zstd.WithWindowSize(256<<10))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxBatch))
		return d
	})
)

// worthCompressing asks for the link's rate only if that decides, because it costs a system call.
func worthCompressing(size int, roundTrip time.Duration, rate func() uint64) bool {
	if size < smallBatch || size > maxBatch {
		return false
	}
	return roundTrip >= distantRoundTrip || size >= largeBatch && rate() < fastLink
}

// compress returns one frame that holds the batch, or else the batch itself if that is no longer.
func compress(batch []byte) []byte {
	packed := frame{kind: kindCompressed}.append(make([]byte, 0, headerSize+len(batch)/4))
	packed = encoder().EncodeAll(batch, packed)
	size := len(packed) - headerSize
	if len(packed) >= len(batch) || size > MaxMessage {
		return batch
	}
	binary.BigEndian.PutUint32(packed, uint32(size))
	return packed
}

// batchReader reads frames, and those inside compressed ones in their place.
type batchReader struct {
	frames   frameReader
	unpacked bytes.Reader
}

func (r *batchReader) next() (frame, error) {
	for r.unpacked.Len() == 0 {
		r.unpacked.Reset(nil) // This frees the last batch.
		f, err := r.frames.next()
		if err != nil || f.kind != kindCompressed {
			return f, err
		}
		batch, err := decoder().DecodeAll(f.body, nil)
		if err != nil {
			return frame{}, fmt.Errorf("invalid compressed frame: %w", err)
		}
		r.unpacked.Reset(batch)
	}
	f, err := (&frameReader{source: &r.unpacked}).next()
	if f.kind == kindCompressed {
		return frame{}, fmt.Errorf("invalid frame: kind %d inside another", f.kind)
	}
	return f, err
}
