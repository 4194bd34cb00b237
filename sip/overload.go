package sip

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/digest"
	"holdfast/sip/internal/limit"
	"holdfast/sip/internal/wire"
)

// Overload control. A node has two queues that grow when it is given too much: its UDP socket, and the messages
// that wait for a commit. While either has built up, new ordinary work is refused. So both stay short for what is
// never refused here: distress (an emergency, imminent peril or an alert), and all that continues or ends a call.

const (
	// A disk that stalls for a moment also makes commits late. So an overload
	// begins only when a request is overdue by stallTolerance beyond what lost packets may cost it, or when manyWaiting requests wait.
	stallTolerance = 300 * time.Millisecond
	manyWaiting    = 256
	// A client that answers our challenge has cost us work already, which a refusal would waste.
	// It is refused only when the delays are challengedFactor times those at which others are.
	challengedFactor = 4
)

var (
	// assuredRate of ordinary work is always taken, so that a short stall on a quiet node refuses nobody.
	assuredRate = limit.Rate{PerSecond: 10, Burst: 50}
	// A handset may affiliate before its emergency call, and nothing in that PUBLISH says so. So PUBLISH has a rate of its own,
	// which a flood of calls cannot use up. It is bounded, because a flood of affiliations would otherwise delay the emergencies.
	assuredPublishRate = limit.Rate{PerSecond: 100, Burst: 200}
)

// assuredWork counts the ordinary work that a congested node still takes.
type assuredWork struct{ publishes, others limit.Bucket }

func (a *assuredWork) take(method string, now time.Time) bool {
	if method == wire.PUBLISH {
		return a.publishes.Take(assuredPublishRate, 1, now)
	}
	return a.others.Take(assuredRate, 1, now)
}

// isNewWork reports whether a request asks for more than the upkeep or the end of what there is.
// A REGISTER does not count, because a call whose connection died with its node continues only when its client has registered again.
func (r *received) isNewWork() bool {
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

// shedUnparsed refuses a plainly ordinary INVITE during an overload, without the cost of parsing it.
// It reports whether it did, or else whether overload control has let the INVITE in.
func (e *Edge) shedUnparsed(data []byte, flow *model.Flow, system *model.System) (refused, passed bool) {
	if system == nil || !e.forwarder.isOverloaded(time.Now()) {
		return false, false
	}
	var r received
	if !r.Skim(data, flow) {
		return false, false
	}
	congested := e.shedEarly(&r, system)
	if congested == nil {
		return false, r.passedShedding
	}
	e.metrics.CountRequest(r.Method)
	e.refuse(r.Message, congested)
	return true, false
}

// shedEarly refuses a first request that is plainly ordinary, before it is authenticated or its body is read.
func (e *Edge) shedEarly(r *received, system *model.System) *wire.StatusError {
	if r.passedShedding || r.InDialog || !r.isNewWork() || r.MayConcernDistress(system) {
		return nil
	}
	r.passedShedding = true
	return e.shed(r, system)
}

// admitFirstUnderLoad applies the sender's limit, and then overload control, to a first request whose body has been read.
func (e *Edge) admitFirstUnderLoad(r *received, system *model.System) *wire.StatusError {
	r.Urgent = e.raisesDistress(r)
	if r.User != "" {
		if err := e.chargeUser(r, r.Urgent); err != nil {
			return err
		}
	}
	return e.shedUnlessUrgent(r, system)
}

// admitInDialogUnderLoad applies overload control to a request in a dialog. That needs no credentials, and anyone can write
// Resource-Priority. So it counts as urgent only from a core, a partner, or a flow that has registered or authenticated.
func (e *Edge) admitInDialogUnderLoad(r *received, system *model.System) *wire.StatusError {
	distress := concernsDistress(r.Message)
	r.Urgent = distress && (r.Trust == model.Trust_KNOWN_FLOW || e.sources.HasAuthenticated(remoteAddress(r.Flow)))
	congested := e.shedUnlessUrgent(r, system)
	if congested == nil || !distress || !e.registeredAtHost(r) {
		return congested
	}
	// The sender may be a real radio that has reconnected, or whose NAT has given it a new port. It may prove that by its password.
	if _, err := e.authenticate(r, system, time.Now()); err != nil {
		return err
	}
	r.Urgent = true
	return nil
}

// chargeUser counts a request against its authenticated sender.
func (e *Edge) chargeUser(r *received, urgent bool) *wire.StatusError {
	if e.isExempt(r.Flow.Host()) || e.users.Allow(r.User, urgent, time.Now()) {
		return nil
	}
	return wire.Unavailable(fmt.Sprintf("more than %d requests a second from this user", limit.UserRate.PerSecond))
}

func (e *Edge) shedUnlessUrgent(r *received, system *model.System) *wire.StatusError {
	if r.Urgent || r.passedShedding || !r.isNewWork() {
		return nil
	}
	return e.shed(r, system)
}

// answersChallenge reports whether a request has the first credentials for a nonce. Those of a request
// in a dialog do not count, because nothing checks them afterwards.
func (r *received) answersChallenge(realm string) bool {
	return digest.AnswersChallenge(&r.Parsed, realm) && (!r.InDialog || r.Method == wire.PUBLISH)
}

// shed returns a 500 with Retry-After if the node is congested (TS 24.379 10.1.1.3.1.1).
// It spares the retransmission of a request that was let in, since that may already be a call.
func (e *Edge) shed(r *received, system *model.System) *wire.StatusError {
	now := time.Now()
	oldest, full := e.forwarder.backlog(now)
	lag := e.socketLag.Queueing(now)
	queueing := func(times time.Duration) bool {
		return lag > times*limit.LateRead || oldest > times*limit.LateCommit
	}
	if !full && !queueing(1) || e.forwarder.hasForwarded(r.Transaction) {
		return nil
	}
	if r.answersChallenge(system.Domain) && !queueing(challengedFactor) || e.assured.take(r.Method, now) {
		return nil
	}
	e.forwarder.markOverloaded(now)
	e.metrics.Shed.Inc()
	// The time is random, so that clients that were refused together do not come back together.
	retryAfter := wire.HeaderBuf{}.Add("Retry-After", wire.Number(1+rand.Uint32N(5)))
	return &wire.StatusError{Status: 500, Cause: "the server is congested", Headers: retryAfter}
}
