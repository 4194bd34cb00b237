package node

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"holdfast/internal/model"
)

func TestADeliveryIsSplitWhateverTheSizeOfItsMessages(t *testing.T) {
	data := make([]byte, 2*maxPartBytes)
	size := rapid.OneOf(rapid.IntRange(0, 2000), rapid.IntRange(maxPartBytes-1, maxPartBytes+1), rapid.IntRange(0, len(data)))
	rapid.Check(t, func(t *rapid.T) {
		var messages []*model.Outbound
		for _, n := range rapid.SliceOfN(size, 0, 12).Draw(t, "sizes") {
			messages = append(messages, &model.Outbound{Data: data[:n]})
		}
		parts := splitDelivery(&model.Delivery{Messages: messages, Settled: []uint64{7}})

		var joined []*model.Outbound
		for i, part := range parts {
			bytes := 0
			for _, m := range part.Messages {
				bytes += len(m.Data)
			}
			require.True(t, bytes <= maxPartBytes || len(part.Messages) == 1, "a part of %d bytes", bytes)
			require.Equal(t, i == len(parts)-1, len(part.Settled) > 0, "only the last part settles the request")
			joined = append(joined, part.Messages...)
		}
		require.True(t, slices.Equal(messages, joined), "each message is sent once, in order")
	})
}
