package media

import (
	"log/slog"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtp"
	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
	"holdfast/internal/voice/kernel"
)

// This package's tests run a second time, in a network namespace in which every relay on sockets has the kernel.
func TestEverythingInTheKernel(t *testing.T) {
	if inKernel {
		t.Skip("this is that run")
	}
	cmd, err := testbed.Isolate(t.Context(), "-test.v", "-test.run", "^Test")
	if err != nil {
		t.Skip(err)
	}
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", regexp.MustCompile(`(?m)^ *(=== |--- PASS).*\n`).ReplaceAll(out, nil))
	require.Contains(t, string(out), "--- PASS: TestBothPathsSendTheSamePackets")
}

// talking is a call in which leg 1 has the floor, and the kernel relays all that it says.
type talking struct {
	*rig
	wire     *tap
	sequence uint16
}

func newTalking(wire *tap, pausedWithin func(time.Duration) bool, legs ...Leg) *talking {
	c := &talking{rig: wire.relay(1, true, pausedWithin), wire: wire}
	c.Apply(Plan{Legs: legs, Talkers: []Talker{{1, 1}}})
	return c
}

func (c *talking) next(words string) []byte {
	c.sequence++
	return packet(rtp.Header{PayloadType: codec, SequenceNumber: c.sequence, SSRC: 9}, words)
}

func (c *talking) say(words string) []byte {
	data := c.next(words)
	c.wire.send(c.wire.far(1, 4000), c.audioPort(0), data)
	return data
}

// begin has the talker's first packet, which the loop must see, reach a call's one listener.
func (c *talking) begin() {
	require.Equal(c.t, c.say("first"), c.wire.receive().data)
	require.Equal(c.t, Voice, c.event().Kind)
	c.Apply(Plan{})
}

// eventuallyBy talks until the kernel sends a packet through that next hop.
func (c *talking) eventuallyBy(nextHop net.HardwareAddr) {
	c.t.Helper()
	require.Eventually(c.t, func() bool {
		c.say("are you there")
		sent := c.wire.sent()
		return len(sent) > 0 && sent[len(sent)-1].nextHop == nextHop.String()
	}, patience, 5*time.Millisecond)
	c.await("kernel_legs", 2)
}

func TestAGroupOfTenThousand(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		const members = 10_000
		var legs []Leg
		for id := range uint64(members) {
			legs = append(legs, wire.member(id+1, func(l *Leg) { l.Lane, l.PayloadType = int(id%2), codec+uint8(id%3) }))
		}
		c := newTalking(wire, nil, legs...)
		c.await("kernel_legs", members)
		c.Apply(Plan{})
		said, heard := c.say("all units"), map[netip.AddrPort]datagram{}
		for range members - 1 {
			d := wire.receive()
			heard[d.to] = d
		}
		for _, l := range legs[1:] {
			said[1] = l.PayloadType
			require.Equal(t, datagram{c.audioPort(l.Lane), l.Audio, routerMAC.String(), tapDSCP, said}, heard[l.Audio])
		}
		require.Equal(t, Event{Kind: Voice, Leg: 1, SSRC: 9}, c.event())
		c.await("kernel_packets_total", members-1)
		c.await("packets_received_total", 1)
		require.Empty(t, wire.sent())
	})
}

// frozen returns a call whose loop stands still, as in a node that has crashed.
func frozen(t *testing.T, wire *tap) *talking {
	stop := newStopper()
	stop.armed.Store(false)
	c := newTalking(wire, stop.pausedWithin, wire.member(1), wire.member(2))
	c.begin()
	stop.armed.Store(true)
	<-stop.stopped
	t.Cleanup(func() { close(stop.resume) })
	return c
}

func TestTheKernelRelaysWithoutTheLoopUntilItsLeaseEnds(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		c := frozen(t, wire)
		require.Equal(t, c.say("still here"), wire.receive().data)
		require.Eventually(t, func() bool {
			c.say("and now")
			return len(wire.sent()) == 0
		}, patience, 20*time.Millisecond)
	})
}

func TestATalkerIsCutOffWithoutWaitingForTheLoop(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		c := frozen(t, wire)
		c.Block.Apply(Plan{Talkers: []Talker{{1, 1}}})
		require.Equal(t, c.say("still mine"), wire.receive().data)
		c.Block.Apply(Plan{Talkers: []Talker{{1, 2}}})
		c.say("out of turn")
		require.Empty(t, wire.sent())
	})
}

func TestTheFloorHearsOfVoiceThatOnlyTheKernelSees(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		c := newTalking(wire, nil, wire.member(1), wire.member(2))
		c.begin()
		said := 1
		require.Eventually(t, func() bool {
			said++
			c.say("go on")
			return len(c.events) > 0
		}, patience, 20*time.Millisecond)
		require.Equal(t, Event{Kind: Voice, Leg: 1, SSRC: 9}, c.event())

		c.sequence += 3
		c.say("after a gap")
		c.await("packets_lost_total", 3)
		c.await("kernel_packets_total", said+1)
		c.await("packets_received_total", said+1)
	})
}

func TestTheKernelLimitsATalkersRate(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		c := newTalking(wire, nil, wire.member(1), wire.member(2))
		c.begin()
		began, relayed := time.Now(), 0
		for c.count(droppedRateLimited) == 0 {
			c.say("flood")
			relayed += len(wire.sent())
			require.LessOrEqual(t, relayed, voiceBurst+1+int(time.Since(began)/voiceInterval))
			require.Less(t, time.Since(began), patience)
		}
		require.GreaterOrEqual(t, relayed, voiceBurst-1)
	})
}

func TestAPacketThatCameDamagedIsNotMadeToLookSound(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		c := newTalking(wire, nil, wire.member(1), wire.member(2, renumbered))
		frame := wire.frame(wire.far(1, 4000), c.audioPort(0), c.next("even"), false)
		frame[len(frame)-1]++
		wire.write(frame)
		sent := wire.readFrame()
		sent[len(sent)-1]--
		require.Equal(t, "even", string(wire.parse(sent).data[rtpHeaderSize:]), "its checksum is that of the sound packet")
	})
}

func TestALatchHoldsWhileOnlyTheKernelHearsItsLeg(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		outside, thief := wire.far(3, 6000), wire.far(3, 6002)
		c := newTalking(wire, nil, wire.member(1, func(l *Leg) { l.Signalled = outside.Addr() }), wire.member(2))
		wire.send(outside, c.audioPort(0), c.next("first"))
		c.await("latches_total", 1)
		c.Apply(Plan{})
		// The loop's own last packet ages past rebindSilence. A turn that this machine delays for as long may rightly move the latch.
		for began, refused := time.Now(), 0; time.Since(began) < 2*rebindSilence; {
			turn := time.Now()
			wire.send(outside, c.audioPort(0), c.next("mine"))
			wire.send(thief, c.audioPort(0), c.next("mine now"))
			require.Eventually(t, func() bool { return c.count(droppedUnknownSource)+c.count(latches) > refused+1 }, patience, time.Millisecond)
			if c.count(latches) > 1 {
				require.GreaterOrEqual(t, time.Since(turn), rebindSilence)
				return
			}
			refused++
		}
	})
}

func TestACalleeHearsItsEarlyMediaBeforeTheKernelTakesOver(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		c := newTalking(wire, nil, wire.member(1), wire.member(2), wire.member(3, func(l *Leg) { l.Awaited = true }))
		early := c.say("early")
		require.Equal(t, wire.far(2, 4000), wire.receive().to)
		require.Equal(t, Voice, c.event().Kind)
		c.Apply(Plan{Legs: []Leg{wire.member(3)}})
		require.Equal(t, datagram{c.audioPort(0), wire.far(3, 4000), routerMAC.String(), tapDSCP, early}, wire.receive())
		c.await("kernel_legs", 3)
		c.Apply(Plan{})
		c.say("live")
		c.await("kernel_packets_total", 3)
		require.Len(t, wire.sent(), 2)
	})
}

func TestTheKernelFollowsItsNextHop(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		c := newTalking(wire, nil, wire.member(1), wire.member(2))
		c.begin()
		replaced, other := net.HardwareAddr{2, 0, 0, 0, 0, 0xfd}, net.HardwareAddr{2, 0, 0, 0, 0, 0xfc}
		wire.ip("neighbour replace %s lladdr %s dev %s", wire.near(254), replaced, tapName)
		c.eventuallyBy(replaced)

		wire.ip("neighbour add %s lladdr %s dev %s nud stale", wire.near(253), other, tapName)
		wire.ip("route add %s via %s", wire.far(2, 0).Addr(), wire.near(253))
		c.eventuallyBy(other)
		require.Eventually(t, func() bool {
			return !strings.Contains(wire.ip("neighbour show %s", wire.near(253)), "STALE")
		}, patience, time.Millisecond, "the host checks a neighbour that only the program uses")
		require.Contains(t, wire.ip("neighbour show %s", wire.near(254)), "PERMANENT")

		wire.ip("route replace blackhole %s", wire.far(2, 0).Addr())
		c.await("kernel_legs", 1)
		wire.ip("route delete blackhole %s", wire.far(2, 0).Addr())
		c.eventuallyBy(replaced)
	})
}

func TestVoiceThatIPsecCoversStaysOutOfTheKernelRelay(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		c := newTalking(wire, nil, wire.member(1), wire.member(2))
		c.begin()
		wire.ip("xfrm policy add src %s dst %s dir in action block", wire.far(1, 0).Addr(), wire.near(1))
		defer wire.ip("xfrm policy flush")
		c.await("kernel_legs", 1)
		c.Apply(Plan{})
		c.say("in the clear")
		require.Empty(t, wire.sent())
	})
}

func TestEachRelayLeavesTheInterfaceAsItFoundIt(t *testing.T) {
	onEachFamily(t, func(t *testing.T, wire *tap) {
		show := func(what string) string {
			out, err := exec.Command("tc", strings.Fields(what+" show dev "+tapName+" ingress")...).CombinedOutput()
			require.NoError(t, err, "%s", out)
			return string(out)
		}
		first := wire.relay(2, true, nil)
		c := newTalking(wire, nil, wire.member(1), wire.member(2))
		require.Equal(t, 2, strings.Count(show("filter"), "holdfast/"))
		found, _ := kernel.RemoveLeftover(c.audioPort(0))
		require.False(t, found, "its node is running")
		require.NoError(t, first.relay.Close())
		c.begin()
		c.await("kernel_packets_total", 1)

		require.NoError(t, c.relay.Close())
		require.Empty(t, show("filter")+show("qdisc"))
	})
}

func TestTheWrongInterfaceDoesNotGoUnnoticed(t *testing.T) {
	if !inKernel {
		t.Skip("TestEverythingInTheKernel runs it")
	}
	wire, lines := newTap(t, false), make(logLines, 10)
	config := Config{
		Address: wire.near(1), FirstPort: 20000, Blocks: 1, Lanes: 1, KernelInterface: "spare", KernelRequired: true,
		Logger: slog.New(slog.NewTextHandler(lines, &slog.HandlerOptions{Level: slog.LevelWarn})),
	}
	wire.ip("link add spare type veth")
	defer wire.ip("link delete spare")
	_, err := Open(config)
	require.ErrorContains(t, err, "the interface spare has no IP address")

	wire.ip("address add 203.0.113.1/24 dev spare")
	relay, err := Open(config)
	require.NoError(t, err)
	defer relay.Close()
	relay.Block(0).Apply(Plan{Legs: []Leg{wire.member(1), wire.member(2), wire.member(3)}})
	select {
	case line := <-lines:
		require.Contains(t, line, "routed by another interface")
	case <-time.After(patience):
		require.Fail(t, "nothing was logged")
	}
}

type logLines chan string

func (l logLines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func TestAFilterThatIsRemovedComesBack(t *testing.T) {
	if !inKernel {
		t.Skip("TestEverythingInTheKernel runs it")
	}
	wire := newTap(t, false)
	c := newTalking(wire, nil, wire.member(1), wire.member(2))
	c.begin()
	c.await("kernel_packets_total", 1)
	require.NoError(t, exec.Command("tc", "filter", "delete", "dev", tapName, "ingress").Run())
	for deadline := time.Now().Add(patience); c.count(sentByKernel) == 1; time.Sleep(frame) {
		require.Equal(t, c.say("none is lost"), wire.receive().data)
		require.True(t, time.Now().Before(deadline))
	}
}
