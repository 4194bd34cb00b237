// Package media relays the voice of calls, and carries their floor messages
// without judging them. It knows plans, which say who hears whom, and no SIP.
// Where legs differ, it converts their voice (convert.go) and ends their SRTP (srtp.go).
// Where they do not, it can leave their voice to the kernel (offload.go).
// It measures each leg (meter.go), and can have it recorded (track.go).
//
// A lane is a port triple: RTP, RTCP and floor control. Many legs share one, and are told apart by their
// remote addresses. A block is the lanes of one shard.
//
// Each Block of ports belongs to one loop, which alone touches its legs. So a
// packet is read, matched to a leg and sent on with no lock, allocation or
// goroutine hop. Start with [Open]. Plans go in through [Block.Apply], and events
// come out through [Block.Events].
package media

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/codec/payload"
	"holdfast/internal/voice/kernel"
)

// PortsPerLane is RTP, RTCP, floor control, and one port that is left unused, so that RTP ports stay even (RFC 3550 11).
const PortsPerLane = 4

// Config describes a Relay. PausedWithin, Logger and Metrics may be nil.
type Config struct {
	// Address is bound by every socket, and decides between IPv4 and IPv6.
	Address netip.Addr
	// Floating, if not empty, has the address that each block binds in its stead, whether or not
	// this host has it yet. Plain sockets cannot do that.
	Floating []netip.Addr
	// FirstPort is the lowest UDP port. It should be even.
	FirstPort int
	// Blocks is the number of blocks: one for each shard.
	Blocks int
	// Lanes is the number of lanes in each block. A lane is three ports that many
	// legs share: RTP at FirstPort+PortsPerLane*(block*Lanes+lane), then RTCP, then floor control.
	Lanes int
	// MaxOpenLanes bounds the lanes that are bound over all blocks, since each takes three file descriptors.
	// The first lane of every block counts as open from the start, so no block can be left without one. 0 is no bound.
	MaxOpenLanes int
	// VoiceDSCP marks RTP and RTCP, and FloorDSCP floor messages.
	VoiceDSCP, FloorDSCP uint8
	// PlainSockets selects on Linux the portable sockets that other systems always use.
	PlainSockets bool
	// KernelInterface, if not "", is the interface on which Linux is to relay the voice that needs no
	// work. If it cannot, Open fails with KernelRequired, and otherwise says so and goes on without.
	KernelInterface string
	KernelRequired  bool
	// CodecHelper is the path of holdfast-codecs. Without it, voice is only repacked, or converted between the laws of G.711.
	CodecHelper string
	// MaxTranscodedStreams bounds the talkers that are transcoded at once, each counted once for every codec that it is
	// encoded in. 0 is 64 for each loop.
	MaxTranscodedStreams int
	// PausedWithin reports whether the process has stood still within so long a time, as on a frozen
	// machine. What queued up meanwhile is dropped, since another node may have taken the calls over.
	PausedWithin func(time.Duration) bool
	Logger       *slog.Logger
	Metrics      prometheus.Registerer
}

func (c *Config) validate() error {
	switch {
	case !c.Address.IsValid() || c.Address.Zone() != "":
		return errors.New("media needs an IP address with no zone")
	case len(c.Floating) > 0 && (len(c.Floating) != c.Blocks || c.PlainSockets):
		return errors.New("floating media addresses must be one for each block, and cannot have plain sockets")
	case c.Blocks < 1 || c.Lanes < 1:
		return errors.New("media needs at least one block of one lane")
	case c.FirstPort < 1 || c.Lanes > (math.MaxUint16+1-c.FirstPort)/PortsPerLane/c.Blocks:
		return fmt.Errorf("%d blocks of %d media lanes do not fit between port %d and 65535", c.Blocks, c.Lanes, c.FirstPort)
	}
	return nil
}

// Relay is the media plane of one node.
type Relay struct {
	address       netip.Addr
	loops         []*loop
	blocks        []*Block
	metrics       *metrics
	kernel        *kernel.Relay // Nil without one.
	bufferedBytes atomic.Int64
	// sparePorts is how many more ports may be bound, beside those of each block's first lane.
	sparePorts atomic.Int64
}

// Open starts a Relay. It binds no port until Block.Open asks for it.
func Open(cfg Config) (*Relay, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	m, err := newMetrics(cfg.Metrics)
	if err != nil {
		return nil, fmt.Errorf("register media metrics: %w", err)
	}
	if cfg.PausedWithin == nil {
		cfg.PausedWithin = neverPaused
	}
	r := &Relay{address: cfg.Address.Unmap(), metrics: m}
	r.sparePorts.Store(int64(cmp.Or(cfg.MaxOpenLanes, cfg.Blocks*cfg.Lanes)-cfg.Blocks) * int64(channels))
	// The other half of the cores is for signalling and Raft.
	for range min(cfg.Blocks, max(1, runtime.GOMAXPROCS(0)/2)) {
		l := newLoop(m, cmp.Or(cfg.Logger, slog.Default()), cfg.PausedWithin, &r.bufferedBytes)
		l.marks = [channels]uint8{audioChannel: cfg.VoiceDSCP, rtcpChannel: cfg.VoiceDSCP, floorChannel: cfg.FloorDSCP}
		if cfg.PlainSockets {
			l.network = newPlainNetwork(l)
		} else {
			l.network, err = newNativeNetwork(l)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("start a media loop: %w", err), r.Close())
		}
		r.loops = append(r.loops, l)
	}
	if err := r.startKernel(cfg); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	r.startTranscoders(cfg)
	for i := range cfg.Blocks {
		first := netip.AddrPortFrom(cfg.Address.Unmap(), uint16(cfg.FirstPort+i*cfg.Lanes*PortsPerLane))
		if len(cfg.Floating) > 0 {
			first = netip.AddrPortFrom(cfg.Floating[i], first.Port())
		}
		r.blocks = append(r.blocks, newBlock(r.loops[i%len(r.loops)], first, cfg.Lanes))
		r.blocks[i].sparePorts = &r.sparePorts
		r.blocks[i].floating = len(cfg.Floating) > 0
	}
	return r, nil
}

// startKernel says once which way voice takes.
func (r *Relay) startKernel(cfg Config) error {
	if cfg.KernelInterface == "" {
		return nil
	}
	logger := r.loops[0].logger
	on, err := net.InterfaceByName(cfg.KernelInterface)
	if err == nil {
		r.kernel, err = kernel.Open(kernel.Config{
			Interface: on, Media: netip.AddrPortFrom(cfg.Address.Unmap(), uint16(cfg.FirstPort)),
			LastPort: uint16(cfg.FirstPort + cfg.Blocks*cfg.Lanes*PortsPerLane - 1), DSCP: cfg.VoiceDSCP,
			Interval: voiceInterval, Burst: voiceBurst, Epoch: started, Logger: logger,
		})
	}
	if err != nil && cfg.KernelRequired {
		return fmt.Errorf("cannot relay voice in the kernel: %w", err)
	}
	if err != nil {
		logger.Warn("voice is relayed in user space, and not in the kernel", "cause", err)
		return nil
	}
	for _, l := range r.loops {
		l.offload = offload{relay: r.kernel, earlyFrom: smallestGroup, talkers: map[callOfBlock]offloadedTalker{}}
	}
	r.metrics.kernelRelay.Set(1)
	logger.Info("voice is relayed in the kernel", "interface", on.Name)
	return nil
}

// startTranscoders gives each loop a helper, and says once what cannot be transcoded.
func (r *Relay) startTranscoders(cfg Config) {
	if cfg.CodecHelper == "" {
		return
	}
	budget := &streamBudget{limit: int64(cmp.Or(cfg.MaxTranscodedStreams, defaultStreamsPerLoop*len(r.loops)))}
	var err error
	for _, l := range r.loops {
		l.budget = budget
		l.transcoder, err = startTranscoder(cfg.CodecHelper, l.logger, r.metrics.helperRestarts, l.wake)
	}
	logger := r.loops[0].logger
	if err != nil {
		logger.Warn("voice is not transcoded: "+noHelper, "error", err)
		return
	}
	for _, codec := range [...]payload.Codec{payload.AMRWB, payload.AMR, payload.Opus, payload.G722} {
		if why := r.WhyNotTranscoded(codec); why != "" {
			logger.Warn("a codec is not transcoded", "codec", codec.String(), "remedy", why)
		}
	}
}

// WhyNotTranscoded says what a codec needs before this relay can transcode it, or "" if nothing.
func (r *Relay) WhyNotTranscoded(c payload.Codec) string { return r.loops[0].transcoder.whyNot(c) }

func neverPaused(time.Duration) bool { return false }

// Block returns block i, which lasts as long as the Relay.
func (r *Relay) Block(i int) *Block { return r.blocks[i] }

// Close stops the loops and frees the ports. Later plans are ignored, and the
// channels of events stay open.
func (r *Relay) Close() error {
	var errs []error
	for _, l := range r.loops {
		errs = append(errs, l.close())
	}
	if r.kernel != nil {
		errs = append(errs, r.kernel.Close())
	}
	r.metrics.unregister()
	return errors.Join(errs...)
}
