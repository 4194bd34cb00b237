package media

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheBlocksShareABoundOnOpenLanes(t *testing.T) {
	relay, err := Open(Config{Address: netip.MustParseAddr("127.0.77.1"), FirstPort: 21000, Blocks: 2, Lanes: 4, MaxOpenLanes: 3})
	require.NoError(t, err)
	defer relay.Close()
	open := func(block, lane int) error {
		_, err := relay.Block(block).Open(lane)
		return err
	}
	require.NoError(t, open(0, 0))
	require.NoError(t, open(0, 2))
	require.ErrorIs(t, open(0, 1), errNoDescriptor)
	require.ErrorIs(t, open(1, 1), errNoDescriptor)
	require.NoError(t, open(1, 0), "a block always has its first lane")
	require.NoError(t, open(0, 2), "a lane that is open stays so")
}
