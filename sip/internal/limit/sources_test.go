package limit

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAFloodCostsOnlyItsSource(t *testing.T) {
	sources, now := NewSources(), time.Now()
	// flood returns how many messages pass before the first that does not, and the limit that stopped it.
	flood := func(from string, size int) (passed int64, exceeded string) {
		for ; ; passed++ {
			exceeded = sources.ChargeMessage(netip.MustParseAddrPort(from), size, now)
			if exceeded != "" {
				return passed, exceeded
			}
		}
	}
	passes := func(from string, size int) int64 {
		passed, _ := flood(from, size)
		return passed
	}
	sources.MarkAuthenticated(netip.MustParseAddrPort("127.0.0.7:9"), now)

	passed, exceeded := flood("127.0.0.7:1", 1)
	require.Equal(t, FlowRate.Burst, passed)
	require.Equal(t, "more than 200 messages a second from this address and port", exceeded)
	for port := 100; exceeded != "more than 2000 messages a second from this address"; port++ {
		require.Less(t, port, 110, "a host has a limit over all its ports")
		_, exceeded = flood(fmt.Sprint("127.0.0.7:", port), 1)
	}
	require.Equal(t, FlowRate.Burst, passes("127.0.0.7:9", 1), "a user behind the same NAT")
	require.Equal(t, FlowRate.Burst, passes("127.0.0.8:1", 1), "another host")
	require.Equal(t, FlowRate.Burst/2, passes("127.0.0.9:1", costUnit), "a large message counts as more")
}

func TestAnIPv6SubnetIsOneSource(t *testing.T) {
	prefix := func(host string) netip.Addr { return SourcePrefix(netip.MustParseAddr(host)) }
	require.Equal(t, prefix("2001:db8::1"), prefix("2001:db8::ffff:2"))
	require.NotEqual(t, prefix("2001:db8::1"), prefix("2001:db8:0:1::1"))
	require.NotEqual(t, prefix("192.0.2.1"), prefix("192.0.2.2"))
}
