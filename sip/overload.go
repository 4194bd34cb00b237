package sip

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Overload control. A node has two queues that grow when it is given too much: its UDP socket, and
// the messages that wait for a commit. While either stands, new ordinary work is refused, so both
// stay short for what is never refused here: distress, and all that carries on or ends a call.

const (
	// The socket stands when datagrams have waited for lateRead, all through standingTime.
	lateRead     = 15 * time.Millisecond
	standingTime = 100 * time.Millisecond
	// strainTime is how long afterwards one late datagram is evidence enough.
	strainTime = time.Second
	// The commits stand when more than fewWaiting ordinary requests wait, and one has for lateCommit.
	lateCommit = 40 * time.Millisecond
	fewWaiting = 16
	// A disk's hiccup looks the same. So strain begins only when one has waited for hiccup, or manyWaiting wait.
	hiccup      = 300 * time.Millisecond
	manyWaiting = 256
	// A client that answers a challenge has cost us something already, and is refused only at this multiple of those times.
	sunkCost = 4
)

// assuredRate of ordinary work is always taken, so that a hiccup refuses nobody.
var assuredRate = rate{10, 50}

type load struct {
	assured bucket

	mu                              sync.Mutex
	lag                             time.Duration
	sampled, lateSince, strainUntil time.Time
}

// observe notes how long a datagram has waited in the socket.
func (l *load) observe(lag time.Duration, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if lag < lateRead || l.lag < lateRead || now.Sub(l.sampled) > standingTime {
		l.lateSince = now
	}
	l.lag, l.sampled = lag, now
	if lag >= lateRead && (now.Sub(l.lateSince) >= standingTime || now.Before(l.strainUntil)) {
		l.strainUntil = now.Add(strainTime)
	}
}

func (l *load) standingLag(now time.Time) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.After(l.strainUntil) || now.Sub(l.sampled) > standingTime {
		return 0
	}
	return l.lag
}

// newWork reports whether a request asks for more than the upkeep or the end of what there is.
// REGISTER does not: a call that has lost its node is waiting for it.
func (r *received) newWork() bool {
	switch r.Method {
	case wire.INVITE, wire.PUBLISH:
		return true
	case wire.SUBSCRIBE:
		return !r.InDialog
	case wire.REFER:
		return !strings.Contains(strings.ToUpper(r.Header("refer-to")), "METHOD=BYE")
	}
	return false
}

// mayBeUrgent looks for distress without reading the body. It errs towards yes.
func (r *received) mayBeUrgent(system *model.System) bool {
	r.ReadPriority(system)
	return r.GetPriority() != model.Normal ||
		bytes.Contains(r.RawBody, []byte("emergency-ind")) || bytes.Contains(r.RawBody, []byte("imminentperil-ind")) || bytes.Contains(r.RawBody, []byte("alert-ind"))
}

// concernsDistress reports whether a message raises, restates or cancels an emergency or imminent peril, or raises an alert.
func concernsDistress(msg *model.Message) bool {
	info := msg.Body.GetInfo()
	return msg.GetPriority() != model.Normal || info.GetAlert() == model.True ||
		info.GetEmergency() != model.Absent || info.GetImminentPeril() != model.Absent
}

// raisesDistress reports whether a first request raises distress, and its authenticated sender has the right to.
func (e *Edge) raisesDistress(r *received) bool {
	info := r.Body.GetInfo()
	var needs model.Right
	if info.GetEmergency() == model.True || r.GetPriority() == model.Emergency {
		needs |= model.EmergencyGroupCall | model.EmergencyPrivateCall
	}
	if info.GetImminentPeril() == model.True || r.GetPriority() == model.ImminentPeril {
		needs |= model.ImminentPerilCall
	}
	if info.GetAlert() == model.True {
		needs |= model.EmergencyAlert
	}
	return needs != 0 && (r.Flow.Partner != "" || e.cfg.Directory.Role(r.User).Allows(needs))
}

// shedEarly refuses what is plainly ordinary, before it is authenticated or its body is read.
func (e *Edge) shedEarly(r *received, system *model.System) *wire.StatusError {
	if !r.newWork() || r.mayBeUrgent(system) {
		return nil
	}
	r.weighed = true
	return e.shed(r, system)
}

// weighFirst is the last word on a first request that has been read: its sender's limit, and then the node's.
func (e *Edge) weighFirst(r *received, system *model.System) *wire.StatusError {
	r.Urgent = e.raisesDistress(r)
	if r.User != "" {
		if fault := e.chargeUser(r, r.Urgent); fault != nil {
			return fault
		}
	}
	return e.shedUnlessUrgent(r, system)
}

// weighInDialog is the last word on a request in a dialog. Such a request needs no credentials, and anyone can write
// Resource-Priority. So it counts as urgent only from a core, a partner, or a flow that has registered or authenticated.
func (e *Edge) weighInDialog(r *received, system *model.System) *wire.StatusError {
	distress := concernsDistress(r.Message)
	r.Urgent = distress && (r.Standing == model.Standing_VOUCHED || e.limits.hasProved(remoteAddress(r.Flow)))
	congested := e.shedUnlessUrgent(r, system)
	if congested == nil || !distress || !e.registeredAtHost(r) {
		return congested
	}
	// The sender may be a real radio that has reconnected, or whose NAT has given it a new port. It may prove that by its password.
	if _, fault := e.authenticate(r, system, time.Now()); fault != nil {
		return fault
	}
	r.Urgent = true
	return nil
}

func (e *Edge) shedUnlessUrgent(r *received, system *model.System) *wire.StatusError {
	if r.Urgent || r.weighed || !r.newWork() {
		return nil
	}
	return e.shed(r, system)
}

// answersChallenge reports whether a request has the first credentials for a nonce. Those of a request
// in a dialog do not count, because nothing checks them afterwards.
func (r *received) answersChallenge(realm string) bool {
	c, _ := credentialsFor(r, realm)
	return c.count == "00000001" && (!r.InDialog || r.Method == wire.PUBLISH)
}

// shed answers 500 with Retry-After (TS 24.379 10.1.1.3.1.1).
func (e *Edge) shed(r *received, system *model.System) *wire.StatusError {
	now := time.Now()
	oldest, full := e.courier.backlog(now)
	lag := e.load.standingLag(now)
	stands := func(times time.Duration) bool {
		return lag > times*lateRead || oldest > times*lateCommit
	}
	if !full && !stands(1) || e.courier.carried(r.Transaction) {
		return nil
	}
	if r.answersChallenge(system.Domain) && !stands(sunkCost) || e.load.assured.take(assuredRate, 1, now) {
		return nil
	}
	e.courier.strain(now)
	e.metrics.shed.Inc()
	// Spread, so that those refused together do not come back together.
	return &wire.StatusError{Status: 500, Cause: "the server is congested", Headers: wire.HeaderBuf{}.Add("Retry-After", wire.Number(1+rand.Uint32N(5)))}
}
