package media

import (
	"sync/atomic"
	"time"
)

// maxTransitStep is the largest change of a packet's transit time that counts as jitter.
// A larger one is a sender whose timestamps have jumped, or stood still during a pause.
const maxTransitStep = time.Second

// Meter is what the relay has measured of one leg's RTP. The relay writes it, and any goroutine may read it.
// What the kernel relays is added ten times a second.
type Meter struct {
	packets, lost       atomic.Uint64
	jitter, lastArrival atomic.Int64
	reportedLoss        atomic.Uint32

	// These belong to the loop.
	timestamp, ssrc uint32
	speechAt        time.Duration
}

// Reading is a Meter at one instant.
type Reading struct {
	// Packets came from the leg. Lost ones did not come in their turn.
	Packets, Lost uint64
	Jitter        time.Duration // RFC 3550 6.4.1
	LastPacket    time.Time     // Zero if none has come.
	// ReportedLoss is the share of our packets that the leg's last RTCP report says it has missed.
	ReportedLoss float64
}

// Read returns the figures so far.
func (m *Meter) Read() Reading {
	r := Reading{
		Packets: m.packets.Load(), Lost: m.lost.Load(), Jitter: time.Duration(m.jitter.Load()),
		ReportedLoss: float64(m.reportedLoss.Load()) / 256,
	}
	if r.Packets > 0 {
		r.LastPacket = time.Now().Add(time.Duration(m.lastArrival.Load()) - clock())
	}
	return r
}

func (m *Meter) count(packets, lost int, arrival time.Duration) {
	if m == nil {
		return
	}
	if packets > 0 {
		m.lastArrival.Store(int64(arrival))
		m.packets.Add(uint64(packets))
	}
	if lost > 0 {
		m.lost.Add(uint64(lost))
	}
}

// meter takes the current packet into its sender's figures. The kernel measures the loss and jitter of the senders that it has.
func (l *loop) meter(v *voice) {
	sender, skipped := v.sender, 0
	isOurs := !v.relayed && !sender.inKernel()
	if isOurs {
		skipped = sender.reception.skipped(l.header.SSRC, l.header.SequenceNumber)
		l.counters[lost] += skipped
	}
	m := sender.Meter
	m.count(1, skipped, l.now)
	// A keep-alive has no payload (RFC 6263 4), and so no sample whose time its timestamp would give.
	isSpeech := v.content == speechContent && len(v.payload()) > 0
	if m == nil || !isOurs || !isSpeech || sender.ClockRate == 0 {
		return
	}
	sent := time.Duration(int32(l.header.Timestamp-m.timestamp)) * time.Second / time.Duration(sender.ClockRate)
	step := (l.now - m.speechAt - sent).Abs()
	if m.speechAt != 0 && l.header.SSRC == m.ssrc && !l.header.Marker && step < maxTransitStep {
		jitter := m.jitter.Load()
		m.jitter.Store(jitter + (int64(step)-jitter)/16)
	}
	m.timestamp, m.ssrc, m.speechAt = l.header.Timestamp, l.header.SSRC, l.now
}

// meterKernel takes in what the kernel has counted of a sender since the last call, and returns how many packets it kept.
func (l *loop) meterKernel(of *leg) (kept int) {
	s := of.offloaded.sender
	counts := s.Collect()
	l.countKernel(counts)
	if of.Meter != nil {
		of.Meter.count(counts.Kept, counts.Lost, s.LastArrival())
		of.Meter.jitter.Store(int64(s.Jitter()))
	}
	return counts.Kept
}
