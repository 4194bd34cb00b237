package e2e

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"holdfast/internal/client/radio"
)

func TestAFloodFromOneSourceCostsAnotherNothing(t *testing.T) {
	tc := start(t, 1)
	n := tc.Nodes[0]
	listener := tc.register(bob, n).join(fire)

	// About 10,000 a second, from so many ports that the limit of the address counts too.
	done := make(chan struct{})
	var flood sync.WaitGroup
	defer flood.Wait()
	defer close(done)
	for port := range 20 {
		conn := tc.connect("udp", n.SIP)
		flood.Go(func() {
			tick := time.NewTicker(20 * time.Millisecond)
			defer tick.Stop()
			for i := 0; ; i++ {
				if i%10 == 0 {
					select {
					case <-done:
						return
					case <-tick.C:
					}
				}
				fmt.Fprintf(conn, "REGISTER sip:holdfast.test SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK%d\r\nFrom: <%s>;tag=a\r\nTo: <%[3]s>\r\n"+
					"Call-ID: %d-%[2]d\r\nCSeq: 1 REGISTER\r\nContent-Length: 0\r\n\r\n", conn.LocalAddr(), i, ann, port)
			}
		})
	}
	limited := func() int {
		metrics, err := n.Metrics(tc.ctx)
		tc.must(err)
		return int(metrics.Sum("holdfast_sip_messages_dropped_total", `reason="rate_limited"`))
	}
	tc.awaitCount(n, 1000, "holdfast_sip_messages_dropped_total", `reason="rate_limited"`)

	before := limited()
	a := tc.register(ann, n) // The very user whom the flood claims to be.
	for range 5 {
		l := a.join(fire)
		talkInTurn(l, listener)
		l.hangUp()
	}
	assert.Greater(t, limited(), before, "the flood went on")
	for _, d := range a.traffic() {
		assert.False(t, d.Channel == radio.SIP && d.Received && (begins(d, "SIP/2.0 5") || begins(d, "SIP/2.0 403")), "%s", d.Data)
	}
}
