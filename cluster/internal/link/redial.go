package link

import (
	"context"
	"net"
	"time"
)

// maxDials is how many connections may be attempted at once to a peer that still counts as alive.
const maxDials = 3

// connect dials a peer. A refusal is how its crash is known, and TCP repeats a lost SYN only after a
// second. So while the peer counts as alive, a dial that has had no answer in time gets another beside it.
func (p *peer) connect(ctx context.Context, address string) (net.Conn, error) {
	dial := func(ctx context.Context) (net.Conn, error) { return p.mesh.dialer.DialContext(ctx, "tcp", address) }
	if !p.isAlive() {
		return dial(ctx)
	}
	return firstToAnswer(ctx, dial, tick/2+2*p.roundTrips.least())
}

// firstToAnswer begins a further dial after each interval, and returns the outcome of the first that has one.
func firstToAnswer(ctx context.Context, dial connector, interval time.Duration) (net.Conn, error) {
	type outcome struct {
		conn net.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	first, returned := make(chan outcome), make(chan struct{})
	defer close(returned)
	for dials := 1; ; dials++ {
		go func() {
			conn, err := dial(ctx)
			select {
			case first <- outcome{conn, err}:
			case <-returned:
				if err == nil {
					conn.Close()
				}
			}
		}()
		var again <-chan time.Time
		if dials < maxDials {
			again = time.After(interval)
		}
		select {
		case o := <-first:
			return o.conn, o.err
		case <-again:
		}
	}
}
