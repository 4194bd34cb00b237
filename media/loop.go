package media

import (
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtp"
)

const (
	// afterPause is how long packets are dropped once the process runs again.
	afterPause = 50 * time.Millisecond
	// planDelay is the longest that a plan waits for a packet.
	planDelay = 50 * time.Millisecond
	// maxLateness is the longest that a loop with packets waiting is expected to wait for a core.
	maxLateness = time.Second
)

var started = time.Now()

// clock is the monotonic time of this package.
func clock() time.Duration { return time.Since(started) }

// loop serves some blocks. Its network calls receive and onWake, one call at
// a time; whatever "belongs to the loop" is touched in those calls only.
type loop struct {
	voiceInterval time.Duration   // Benchmarks lift the limit.
	marks         [channels]uint8 // DSCP.
	network       network
	metrics       *metrics
	logger        *slog.Logger
	pausedWithin  func(time.Duration) bool
	bufferedBytes *atomic.Int64 // Of the early media of all the relay's loops.
	budget        *streamBudget
	transcoder    *transcoder
	offload       offload

	mu                      sync.Mutex
	closed                  bool
	ports                   []*port // Those that are bound. It only grows.
	plans                   []submission
	wakePending, timerArmed bool        // A wake-up for the plans is under way, or set for later.
	plansPending            atomic.Bool // Spares a batch of packets the lock.

	// These belong to the loop.
	now       time.Duration // When the current batch was read.
	drainedAt time.Duration
	header    rtp.Header // Of the current packet.
	unflushed []*port
	counters  counters
	playing   []*leg // Those whose early media is being played.
	playTimer *time.Timer

	scratch       scratch
	frames, plain []byte       // Of the current packet.
	converters    []*converter // Those in use.
	sweepTimer    *time.Timer
	nextSweep     time.Duration
	lastStream    uint64
}

type submission struct {
	block *Block
	plan  Plan
}

func newLoop(m *metrics, logger *slog.Logger, pausedWithin func(time.Duration) bool, bufferedBytes *atomic.Int64) *loop {
	return &loop{
		voiceInterval: voiceInterval, metrics: m, logger: logger, pausedWithin: pausedWithin,
		bufferedBytes: bufferedBytes, budget: &streamBudget{},
	}
}

func (l *loop) bind(p *port) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return net.ErrClosed
	}
	if p.bound.Load() {
		return nil
	}
	p.socket, err = l.network.listen(p)
	if err != nil {
		return err
	}
	p.bound.Store(true)
	l.ports = append(l.ports, p)
	return nil
}

func (l *loop) submit(b *Block, p Plan) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return
	}
	l.plans = append(l.plans, submission{b, p})
	l.plansPending.Store(true)
	l.offload.revokeTalkers(b, p.Talkers)
	// A packet brings the plans in before it is handled, so one that sends nothing can wait for that, unless the kernel takes the packets.
	switch {
	case l.wakePending:
	case len(p.Floor)+len(p.Digits)+len(p.Tracks) > 0 || l.bufferedBytes.Load() > 0 || l.offload.relaying:
		l.wakePending = true
		l.network.wake()
	case !l.timerArmed:
		l.timerArmed = true
		time.AfterFunc(planDelay, l.wake)
	}
}

func (l *loop) wake() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.timerArmed = false
	if !l.closed {
		l.network.wake()
	}
}

// wakeAfter sets a timer of the loop's, which may not have been made yet.
func (l *loop) wakeAfter(timer **time.Timer, wait time.Duration) {
	if *timer == nil {
		*timer = time.AfterFunc(wait, l.wake)
	} else {
		(*timer).Reset(wait)
	}
}

func (l *loop) close() error {
	l.mu.Lock()
	wasClosed := l.closed
	l.closed = true
	l.mu.Unlock()
	if wasClosed {
		return nil
	}
	l.transcoder.close()
	return l.network.close()
}

// onWake follows each plan, each expiry of a timer, and each batch of the transcoder's.
func (l *loop) onWake(now time.Duration) {
	l.applyPlans()
	l.takeResults(now)
	l.sweep(now)
	l.play(now)
	l.takeReroutes()
	l.pollKernel(now)
	l.flush()
}

func (l *loop) applyPlans() {
	if !l.plansPending.Load() {
		return
	}
	l.mu.Lock()
	plans := l.plans
	l.plans, l.wakePending = nil, false
	l.plansPending.Store(false)
	l.mu.Unlock()
	for i := range plans {
		plans[i].block.apply(&plans[i].plan)
	}
	l.flush()
}

// receive handles packets that were read from p at the given time. It may change
// their bytes, and is done with them when it returns.
func (l *loop) receive(p *port, packets []incoming, now time.Duration) {
	l.applyPlans() // After the read, so no packet is newer than a plan that it has not seen.
	l.counters[received] += len(packets)
	if l.stale(now) {
		l.counters[droppedAfterPause] += len(packets)
	} else {
		for _, packet := range packets {
			p.handle(packet.from, packet.data)
		}
	}
	l.flush()
}

// stale reports whether packets read now may have waited through a pause, in which
// another node may have taken the calls over. If so it empties every socket, however
// long that takes. It looks back to the previous read, in case the loop is late to wake.
func (l *loop) stale(now time.Duration) bool {
	sinceLastRead := now - l.now
	l.now = now
	if now < l.drainedAt {
		return true
	}
	if !l.pausedWithin(min(max(sinceLastRead, afterPause), maxLateness)) {
		return false
	}
	l.mu.Lock()
	ports := l.ports
	l.mu.Unlock()
	for _, p := range ports {
		n := p.socket.drain()
		l.counters[received] += n
		l.counters[droppedAfterPause] += n
	}
	l.drainedAt = clock()
	return true
}

func (p *port) handle(from netip.AddrPort, data []byte) {
	counters := &p.block.loop.counters
	sender, known := p.identify(from, data)
	switch {
	case sender == nil, len(data) == 0 && !known:
		counters[droppedUnknownSource]++
	case len(data) == 0, isSTUNBinding(data):
		p.markHeard(sender, from, nil)
		counters[keepAlives]++
	case len(data) > maxPacket:
		counters[droppedOversized]++
	case p.channel == floorChannel:
		p.handleFloor(sender, from, data)
	case p.channel == rtcpChannel || sender.isMuxedRTCP(data):
		p.handleRTCP(sender, from, data)
	default:
		p.handleRTP(sender, from, data)
	}
}

// send queues data for a leg. The result can be amended until the next send; it
// is nil if the leg has no such channel.
func (l *loop) send(to *leg, c channel, data []byte) *outgoing {
	destination := to.paths[c].destination()
	if !destination.IsValid() {
		return nil
	}
	p := &to.lane.ports[c]
	switch len(p.outbox) {
	case 0:
		l.unflushed = append(l.unflushed, p)
	case writeBatch:
		l.write(p)
	}
	p.outbox = append(p.outbox, outgoing{to: destination, data: data})
	return &p.outbox[len(p.outbox)-1]
}

func (l *loop) write(p *port) {
	written := 0
	if p.bound.Load() {
		written = p.socket.write(p.outbox)
	}
	l.counters[sent] += written
	l.counters[droppedSendFailed] += len(p.outbox) - written
	p.outbox = p.outbox[:0]
}

func (l *loop) flush() {
	l.syncKernel() // First, so that the kernel is ready for a talker before its Floor Granted leaves.
	for _, p := range l.unflushed {
		l.write(p)
	}
	l.unflushed = l.unflushed[:0]
	l.scratch.reset()
	l.transcoder.flush()
	l.metrics.collect(&l.counters)
}
