package pace

import (
	"io"
	"slices"
	"strings"
)

// Go cannot preempt a goroutine while it copies memory, and the collector must stop every goroutine before any may go on.
// One copy of some hundred megabytes can so pause a node for long enough to be taken for dead. These copy a block at a time.

// Block is the bytes that can be copied or searched in well under a stint.
const Block = 256 << 10

// ReadAll is io.ReadAll for input that may be very large.
func ReadAll(r io.Reader) ([]byte, error) {
	var blocks [][]byte
	for size := 0; ; {
		block, err := io.ReadAll(io.LimitReader(r, Block))
		if err != nil {
			return nil, err
		}
		blocks = append(blocks, block)
		size += len(block)
		if len(block) < Block {
			return join(blocks, size), nil
		}
	}
}

func join(blocks [][]byte, size int) []byte {
	if len(blocks) == 1 {
		return blocks[0]
	}
	var pacer Pacer
	all := make([]byte, 0, size)
	for _, block := range blocks {
		all = append(all, block...)
		pacer.LongStep()
	}
	return all
}

// String is string(data) for data that may be very large.
func String(data []byte) string {
	var pacer Pacer
	var text strings.Builder
	text.Grow(len(data))
	for block := range slices.Chunk(data, Block) {
		text.Write(block)
		pacer.LongStep()
	}
	return text.String()
}
