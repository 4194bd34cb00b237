package media

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/floormsg"
)

func TestOnlyTheTalkerIsHeard(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		r := newRig(t, relayHost, plain, neverPaused)
		ann, bob, cat := r.radio(1, radioHost), r.radio(2, radioHost), r.radio(3, radioHost)
		bob.PayloadType = 110
		r.Apply(Plan{Legs: []Leg{ann.Leg, bob.Leg, cat.Leg}, Talkers: []Talker{{1, ann.ID}}})

		cat.audio.send(speech(codec, "out of turn"))
		require.Equal(t, Event{Kind: Voice, Leg: cat.ID, SSRC: 9}, r.event())
		ann.audio.send(speech(codec, "engine one"))
		bob.audio.expect(speech(110, "engine one"))
		cat.audio.expect(speech(codec, "engine one"))

		r.Apply(Plan{Talkers: []Talker{{1, bob.ID}}})
		bob.audio.send(speech(110, "go ahead"))
		ann.audio.expect(speech(codec, "go ahead"))
		cat.audio.expect(speech(codec, "go ahead"))

		r.await("packets_received_total", 3)
		r.await("packets_sent_total", 4)
		r.await("not_talker", 1)
		r.await("legs", 3)
		if inKernel {
			r.await("kernel_packets_total", 4)
		}
	})
}

func TestAPlanPrecedesLaterPackets(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		r := newRig(t, relayHost, plain, neverPaused)
		radios := []*radio{r.radio(1, radioHost), r.radio(2, radioHost)}
		for i := range 200 {
			talker, listener, words := radios[i%2], radios[1-i%2], speech(codec, fmt.Sprint(i))
			r.Block.Apply(Plan{Reset: true, Legs: []Leg{talker.Leg, listener.Leg}})
			r.Block.Apply(Plan{Talkers: []Talker{{1, talker.ID}}})
			talker.audio.send(words)
			listener.audio.expect(words)
		}
	})
}

func TestFloorMessagesAndRTCPOnEachFamily(t *testing.T) {
	hosts := []string{relayHost}
	if conn, err := net.ListenPacket("udp6", "[::1]:0"); err == nil { // Containers often have no IPv6.
		hosts = append(hosts, "::1")
		require.NoError(t, conn.Close())
	}
	onEachNetwork(t, func(t *testing.T, plain bool) {
		for _, host := range hosts {
			r := newRig(t, host, plain, neverPaused)
			ann, bob := r.radio(1, host), r.radio(2, host)
			granted := (&floormsg.Message{Type: floormsg.Granted}).Append(nil)
			r.Apply(Plan{Legs: []Leg{ann.Leg, bob.Leg}, Talkers: []Talker{{1, ann.ID}}, Floor: []Datagram{{ann.ID, granted}}})
			ann.floor.expect(granted)

			ack, release := floormsg.Message{Type: floormsg.Ack}, floormsg.Message{Type: floormsg.Release, SSRC: 5}
			ann.floor.send(release.Append(ack.Append(nil)))
			require.Equal(t, Event{Kind: FloorMessage, Leg: ann.ID, Message: ack}, r.event())
			require.Equal(t, Event{Kind: FloorMessage, Leg: ann.ID, Message: release}, r.event())

			ann.rtcp.send(compound(senderReport))
			bob.rtcp.expect(compound(senderReport))
		}
	})
}

func TestARadioBehindANAT(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		r := newRig(t, relayHost, plain, neverPaused)
		ann, bob := r.radio(1, radioHost), r.radio(2, radioHost)
		outside, stranger := r.endpoint("127.0.20.3", bob.Lane, audioChannel), r.endpoint("127.0.20.4", bob.Lane, audioChannel)
		ann.Duplex, bob.Duplex, bob.Signalled = true, true, outside.address.Addr()
		r.Apply(Plan{Legs: []Leg{ann.Leg, bob.Leg}})

		stranger.send(speech(codec, "let me in"))
		outside.send(speech(codec, ""))
		require.Equal(t, Event{Kind: Latched, Leg: bob.ID, Audio: outside.address}, r.event())
		ann.audio.send(speech(codec, "hello"))
		outside.expect(speech(codec, "hello"))
		outside.send(speech(codec, "hello to you"))
		ann.audio.expect(speech(codec, "hello to you"))
		r.await("unknown_source", 1)
	})
}

func TestListenersThatFailAreSkipped(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		r := newRig(t, relayHost, plain, neverPaused)
		talker := r.radio(1, radioHost)
		plan := Plan{Legs: []Leg{talker.Leg}, Talkers: []Talker{{1, talker.ID}}}
		var reachable []*endpoint
		const listeners = 3 * writeBatch / 2
		for i := range listeners {
			leg := Leg{ID: uint64(2 + i), Call: 1, PayloadType: codec}
			leg.Audio = netip.AddrPortFrom(netip.IPv6Loopback(), uint16(40000+i)) // An IPv4 socket refuses it.
			if i%3 == 1 {
				e := r.endpoint(radioHost, 0, audioChannel)
				leg.Audio, reachable = e.address, append(reachable, e)
			}
			plan.Legs = append(plan.Legs, leg)
		}
		r.Apply(plan)
		talker.audio.send(speech(codec, "all units"))
		for _, e := range reachable {
			e.expect(speech(codec, "all units"))
		}
		r.await("packets_sent_total", len(reachable))
		r.await("send_failed", listeners-len(reachable))
	})
}

func TestOddDatagrams(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		r := newRig(t, relayHost, plain, neverPaused)
		ann, bob := r.radio(1, radioHost), r.radio(2, radioHost)
		r.Apply(Plan{Legs: []Leg{ann.Leg, bob.Leg}, Talkers: []Talker{{1, ann.ID}}})
		largest := speech(codec, strings.Repeat("x", maxPacket-rtpHeaderSize))
		ann.audio.send(nil)
		ann.audio.send(speech(codec, strings.Repeat("x", 3*maxPacket)))
		ann.audio.send(largest)
		bob.audio.expect(largest)
		r.await("keepalives_total", 1)
		r.await("oversized", 1)
	})
}

// stopper holds a loop still, as SIGSTOP would, at its next look at the pause detector.
type stopper struct {
	armed           atomic.Bool
	stopped, resume chan struct{}
}

func newStopper() *stopper {
	s := &stopper{stopped: make(chan struct{}), resume: make(chan struct{})}
	s.armed.Store(true)
	return s
}

func (s *stopper) pausedWithin(time.Duration) bool {
	if !s.armed.Swap(false) {
		return false
	}
	close(s.stopped)
	<-s.resume
	return true
}

// The pause is reported once only, so the test fails unless that one look drains every socket.
func TestVoiceThatWaitedThroughAPauseIsDropped(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		stop := newStopper()
		r := newRig(t, relayHost, plain, stop.pausedWithin)
		r.loop.offload.earlyFrom = smallestGroup // Voice that the kernel relays never waits.
		ann, bob := r.radio(1, radioHost), r.radio(2, radioHost)
		ann.Duplex, bob.Duplex = true, true
		r.Apply(Plan{Legs: []Leg{ann.Leg, bob.Leg}})

		senders := []*radio{ann, bob}
		if plain {
			senders = senders[:1] // The stopper holds one socket's goroutine, not the others.
		}
		const queued = 150
		ann.audio.send(speech(codec, "old"))
		<-stop.stopped
		for range queued {
			for _, sender := range senders {
				sender.audio.send(speech(codec, "old"))
			}
		}
		close(stop.resume)
		r.await("after_pause", 1+len(senders)*queued)

		ann.audio.send(speech(codec, "new"))
		bob.audio.expect(speech(codec, "new"))
	})
}

func TestPorts(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		r := newRig(t, relayHost, plain, neverPaused)
		port, err := r.Open(1)
		require.NoError(t, err)
		require.Equal(t, r.config.FirstPort+4, port)
		require.EqualValues(t, r.config.FirstPort+4*3+2, r.relay.Block(1).lanes[1].ports[floorChannel].address.Port())
		_, err = r.Open(2)
		require.ErrorContains(t, err, "no media lane 2")

		_, err = Open(r.config)
		require.ErrorContains(t, err, "register media metrics")
		r.config.Metrics = nil
		if inKernel {
			_, err = Open(r.config)
			require.ErrorContains(t, err, "another node on this host may have the media address")
			r.config.KernelInterface = ""
		}
		second, err := Open(r.config)
		require.NoError(t, err)
		_, err = second.Block(0).Open(0)
		require.ErrorContains(t, err, "address already in use")

		require.NoError(t, r.relay.Close())
		r.Block.Apply(Plan{Reset: true})
		_, err = r.relay.Block(1).Open(0)
		require.ErrorIs(t, err, net.ErrClosed)
		_, err = second.Block(0).Open(0)
		require.NoError(t, err)
		require.NoError(t, second.Close())
	})
}

func TestFaultyConfig(t *testing.T) {
	address := netip.MustParseAddr(relayHost)
	for want, config := range map[string]Config{
		"needs an IP address": {FirstPort: 40000, Blocks: 1, Lanes: 1},
		"at least one block":  {Address: address, FirstPort: 40000, Lanes: 1},
		"do not fit":          {Address: address, FirstPort: 65000, Blocks: 6, Lanes: 23},
	} {
		_, err := Open(config)
		require.ErrorContains(t, err, want)
	}
}

// group makes a call in which each relayed packet goes to all of the listeners,
// with its own header for a third of them and as a continuous stream for another.
func (r *rig) group(listeners int, duplex bool) (relay func(packets int)) {
	talker := r.radio(2, radioHost)
	talker.Duplex = duplex
	plan := Plan{Legs: []Leg{talker.Leg}, Talkers: []Talker{{1, talker.ID}}}
	var ears []*endpoint
	for i := range listeners {
		e := r.endpoint(radioHost, 0, audioChannel)
		ears = append(ears, e)
		plan.Legs = append(plan.Legs, Leg{ID: uint64(3 + i), Call: 1, Audio: e.address, Duplex: duplex,
			PayloadType: codec + uint8(i%3), Continuous: i%3 == 2, ClockRate: 16000})
	}
	r.Apply(plan)
	data, sequence := speech(codec, strings.Repeat("x", 61)), uint16(0)
	return func(packets int) {
		for range packets {
			sequence++
			data[2], data[3] = byte(sequence>>8), byte(sequence)
			talker.audio.send(data)
		}
		for _, e := range ears {
			for range packets {
				e.receive()
			}
		}
	}
}

func TestRelayingDoesNotAllocate(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, plain bool) {
		relay := newRig(t, relayHost, plain, neverPaused).group(3, false)
		require.Zero(t, testing.AllocsPerRun(300, func() { relay(1) }))
	})
}

// An operation is one packet from the talker, and includes the clients' sending and receiving.
func benchmark(b *testing.B, listeners int, duplex bool) {
	const window = 128
	r := newRig(b, relayHost, false, neverPaused)
	r.loop.voiceInterval = 0
	relay := r.group(listeners, duplex)
	relay(window)
	b.ReportAllocs()
	b.ResetTimer()
	for left := b.N; left > 0; left -= window {
		relay(min(left, window))
	}
}

func BenchmarkPrivateCall(b *testing.B) { benchmark(b, 1, true) }
func BenchmarkGroupOf100(b *testing.B)  { benchmark(b, 99, false) }
