// Package siprec sends recorded voice to outside recorders, as the session recording client of RFC 7866.
//
// It is fed with the blocks of package recording, so no call ever waits for it. Nothing of it is replicated:
// the node that takes a call over opens a new recording dialog, whose metadata has the same session.
//
//	client.go                    which recorders there are, and decoding each talker once for all of them
//	recorder.go, connection.go   one recorder, and the connection to each of its addresses
//	session.go, stream.go        one call at one recorder, and its voice on the way there
//	dialog.go, metadata.go       what is said in SIP and SDP, and in XML (RFC 7865)
package siprec

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pion/rtp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"holdfast/internal/codec/g711"
	"holdfast/internal/codec/payload"
	"holdfast/internal/model"
	"holdfast/internal/recording"
	"holdfast/internal/voice/transcode"
)

const (
	reviewInterval = 500 * time.Millisecond
	// maxWaitingBlocks is about four seconds of 1,000 talkers.
	maxWaitingBlocks = 16_384
	// lastBlockTime is how long after the end of a call its last blocks may still come.
	lastBlockTime = 500 * time.Millisecond
	// silentTrackTime is far more than an open track leaves between two blocks. So its last one was dropped.
	silentTrackTime = 10 * time.Second

	sampleRate   = 8000
	frameSamples = sampleRate / 50
)

// Config describes a Client.
type Config struct {
	// Address is what the sockets bind, and Advertised what recorders are told, if that is another.
	Address, Advertised netip.Addr
	Certificate         func() *tls.Certificate // It may return nil.
	CodecHelper         string
	System              func() *model.System
	// Audit commits an event.
	Audit   func(context.Context, *model.AuditEvent) error
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Client is a recording.Forwarder.
type Client struct {
	Config
	blocks   chan *model.RecordingBlock
	ended    chan uint64
	buffered atomic.Int64 // Frames, over all sessions.
	// shown is a copy of recorders for other goroutines.
	shown atomic.Pointer[[]*recorder]

	up       *prometheus.GaugeVec
	sessions *prometheus.GaugeVec
	gaps     *prometheus.CounterVec

	// These belong to Run.
	recorders []*recorder
	tracks    map[uint64]*track
	decoders  *transcode.Decoders
}

// track is one talker, on the way to all recorders.
type track struct {
	burst *model.Burst
	start time.Time
	// undecoded says why only its metadata is sent.
	undecoded string
	stream    *transcode.Stream
	nextBlock uint32
	seenAt    time.Time
}

// frame is 20 ms of μ-law.
type frame struct {
	at    payload.Ticks // From the Unix epoch.
	codes []byte
}

// speech is what a block has brought.
type speech struct {
	*track
	frames          []frame
	end             time.Time
	emergency, last bool
	// skipped says that blocks before this one were dropped, because decoding did not keep up.
	skipped bool
}

// New returns a Client that opens no socket while there is no recorder.
func New(cfg Config) *Client {
	with := promauto.With(cfg.Metrics)
	return &Client{
		Config: cfg, blocks: make(chan *model.RecordingBlock, maxWaitingBlocks), ended: make(chan uint64, maxWaitingBlocks),
		tracks: map[uint64]*track{}, decoders: transcode.NewDecoders(cfg.CodecHelper),
		up: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "holdfast_recorder_addresses_up", Help: "The addresses of a SIPREC recorder to which this node has a connection.",
		}, []string{"recorder"}),
		sessions: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "holdfast_recorder_dialogs", Help: "Calls that this node is sending to a SIPREC recorder.",
		}, []string{"recorder"}),
		gaps: with.NewCounterVec(prometheus.CounterOpts{
			Name: "holdfast_recorder_gaps_total", Help: "Times that a SIPREC recorder has missed voice of a call.",
		}, []string{"recorder"}),
	}
}

// Forward never blocks.
func (c *Client) Forward(burst *model.Burst, block *model.RecordingBlock) {
	if len(c.System().GetRecorders()) == 0 {
		return
	}
	block = block.CloneVT()
	block.Burst = burst
	select {
	case c.blocks <- block:
	default: // The number of the track's next block shows that.
	}
}

// CallEnded never blocks. A session that misses it ends when it has been idle.
func (c *Client) CallEnded(session uint64) {
	if len(c.System().GetRecorders()) == 0 {
		return
	}
	time.AfterFunc(lastBlockTime, func() {
		select {
		case c.ended <- session:
		default:
		}
	})
}

// Run returns when the context has ended, and the recorders have been sent their BYEs.
func (c *Client) Run(ctx context.Context) {
	defer c.decoders.Close()
	review := time.NewTicker(reviewInterval)
	defer review.Stop()
	for {
		select {
		case <-ctx.Done():
			for _, r := range c.recorders {
				<-r.stopped
			}
			return
		case <-review.C:
			c.followProvisioning(ctx)
			c.dropSilentTracks()
		case block := <-c.blocks:
			if len(c.recorders) == 0 {
				c.followProvisioning(ctx)
			}
			c.pass(c.decode(block))
		case session := <-c.ended:
			for _, r := range c.recorders {
				r.endCall(session)
			}
		}
	}
}

func (c *Client) followProvisioning(ctx context.Context) {
	wanted := c.System().GetRecorders()
	c.recorders = slices.DeleteFunc(c.recorders, func(r *recorder) bool {
		isGone := !slices.ContainsFunc(wanted, r.EqualVT)
		if isGone {
			r.stop()
			<-r.stopped // Its successor has the same metrics.
		}
		return isGone
	})
	for _, settings := range wanted {
		if !slices.ContainsFunc(c.recorders, func(r *recorder) bool { return r.Name == settings.Name }) {
			c.recorders = append(c.recorders, startRecorder(ctx, c, settings))
		}
	}
	c.shown.Store(new(slices.Clone(c.recorders)))
}

// Warnings tells of each recorder of which this node reaches no address.
func (c *Client) Warnings() (warnings []*model.NodeWarning) {
	recorders := c.shown.Load()
	if recorders == nil {
		return nil
	}
	for _, r := range *recorders {
		if w := r.warning(); w != nil {
			warnings = append(warnings, w)
		}
	}
	return warnings
}

func (c *Client) dropSilentTracks() {
	for id, t := range c.tracks {
		if time.Since(t.seenAt) > silentTrackTime {
			c.pass(c.decode(&model.RecordingBlock{Track: id, Number: t.nextBlock + 1, Last: true, End: t.seenAt.UnixMilli()}))
		}
	}
}

func (c *Client) pass(s speech) {
	for _, r := range c.recorders {
		r.add(s)
	}
}

func (c *Client) decode(b *model.RecordingBlock) speech {
	t := c.tracks[b.Track]
	if t == nil {
		t = &track{
			burst: b.Burst, start: time.UnixMilli(b.Start), undecoded: recording.WhyNotDecoded(b.Burst, c.decoders),
			stream: c.decoders.NewStream(sampleRate), nextBlock: b.Number,
		}
		c.tracks[b.Track] = t
	}
	s := speech{track: t, end: time.UnixMilli(b.End), emergency: b.Emergency, last: b.Last, skipped: b.Number != t.nextBlock}
	t.nextBlock, t.seenAt = b.Number+1, time.Now()
	if t.undecoded == "" {
		s.frames = t.framesOf(b)
	}
	if b.Last {
		t.stream.Close()
		delete(c.tracks, b.Track)
	}
	return s
}

// framesOf leaves out what cannot be decoded, which the recorder takes for lost packets.
func (t *track) framesOf(b *model.RecordingBlock) (frames []frame) {
	packets, _ := recording.AppendPackets(nil, b) // This process has just made the block.
	for _, p := range packets {
		var packet rtp.Packet
		if packet.Unmarshal(p.RTP) != nil {
			continue
		}
		at, samples, _ := t.stream.Decode(p.Format, p.At, packet.Payload)
		for each := range slices.Chunk(samples, frameSamples) {
			codes := make([]byte, len(each))
			for i, sample := range each {
				codes[i] = g711.MuLaw.Compress(sample)
			}
			frames, at = append(frames, frame{at, codes}), at+payload.FrameTime
		}
	}
	return frames
}
