package transport

import (
	"encoding/hex"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/sip/internal/siptest"
)

// The transaction and the addresses are those of RFC 5769 2.2 and 2.3.
func TestAClientLearnsItsAddressBySTUN(t *testing.T) {
	const transaction = "2112a442b7e7a701bc34d686fa87dfae"
	request, _ := hex.DecodeString("00010000" + transaction)
	for from, want := range map[string]string{
		"192.0.2.1:32853": "0101000c" + transaction + "002000080001a147e112a643",
		"[2001:db8:1234:5678:11:2233:4455:6677]:32853": "01010018" + transaction + "002000140002a1470113a9faa5d3f179bc25f4b5bed2b9d9",
	} {
		require.Equal(t, want, hex.EncodeToString(stunResponse(request, netip.MustParseAddrPort(from))))
	}
	p, answer := start(t, nil).dial("udp"), make([]byte, 100)
	p.Send(string(request))
	require.NoError(t, p.SetReadDeadline(time.Now().Add(siptest.Timeout)))
	n, err := p.Read(answer)
	require.NoError(t, err)
	require.Equal(t, stunResponse(request, netip.MustParseAddrPort(p.LocalAddr().String())), answer[:n])
}

// An answer is never much larger than its request, so it is no use for reflecting a flood.
func FuzzSTUN(f *testing.F) {
	f.Add([]byte("\x00\x01\x00\x00\x21\x12\xa4\x42transaction!"))
	f.Fuzz(func(t *testing.T, data []byte) {
		require.LessOrEqual(t, len(stunResponse(data, netip.MustParseAddrPort("127.0.0.1:1"))), len(data)*8/5)
	})
}
