package sip

import (
	"hash/fnv"
	"net/netip"

	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
)

// The timers of RFC 3261 17, in milliseconds.
const (
	t1              = 500
	t2              = 4 * model.Second
	transactionLife = 64 * t1
)

// Environment is what the dialog machine knows of the world outside its shard.
type Environment interface {
	System() *model.System
	User(id string) *model.User
	// Bindings returns a user's valid bindings, newest first.
	Bindings(user string) []*model.Binding
	// Self names this node.
	Self() string
	// Edge returns the SIP address of the flow's node, and whether that node can still send on the flow.
	Edge(flow *model.Flow) (address string, alive bool)
	// NewID returns an ID in the slot that is not 0, and that nobody can guess.
	NewID(slot uint32) uint64
}

// Output is what the dialog machine has produced.
type Output struct {
	// Events are for the call procedures, at once.
	Events []call.Event
	// Messages are to be sent after the commit of the journal.
	Messages []*model.Outbound
	// Touched are legs that changed, and so may have become free.
	Touched []uint64
}

// Dialogs is the SIP state of one shard. It has no socket, clock or goroutine, and is not safe
// for concurrent use. Times are in milliseconds. After each input, Drain returns what it caused.
type Dialogs struct {
	env     Environment
	journal *journal.Journal
	now     int64
	out     Output

	dialogs      map[uint64]*model.Dialog
	transactions map[uint64]*model.Transaction
	deadlines    timers.Queue[uint64] // Of dialogs.
	expiries     timers.Queue[uint64] // Of transactions.
}

// NewDialogs carries on from stored records, and sends again whatever a former leader may not have sent.
func NewDialogs(env Environment, j *journal.Journal, stored *journal.Records, now int64) *Dialogs {
	m := &Dialogs{
		env: env, journal: j, now: now,
		dialogs: map[uint64]*model.Dialog{}, transactions: map[uint64]*model.Transaction{},
	}
	for _, tx := range stored.Transactions {
		m.transactions[tx.Id] = tx
		m.expiries.Set(tx.Id, tx.ExpiresAt)
	}
	for _, d := range stored.Dialogs {
		m.dialogs[d.Id] = d
		for _, resend := range [...]*model.Resend{d.Incoming.GetResend(), d.Invite.GetResend(), d.Request.GetResend()} {
			if resend != nil {
				resend.At = now
			}
		}
		if _, alive := env.Edge(d.Flow); alive {
			m.repeatACK(d)
		}
		m.arm(d)
		if d.Released && unanswered(d) { // The first release could leave such a request unanswered.
			m.refusePending(d)
			m.settle(d)
		}
	}
	return m
}

// Drain returns the output so far, and forgets it.
func (m *Dialogs) Drain() Output {
	out := m.out
	m.out = Output{}
	return out
}

// Len returns the number of dialogs.
func (m *Dialogs) Len() int { return len(m.dialogs) }

// Receive takes in a message. It returns false for a CANCEL that matches nothing here.
func (m *Dialogs) Receive(msg *model.Message, now int64) (matched bool) {
	m.now = now
	switch {
	case msg.Status != 0:
		m.receiveResponse(msg)
	case msg.Method == ack:
		m.receiveACK(msg)
	case msg.Method == cancel:
		return m.receiveCancel(msg)
	case msg.Method == register: // The edge has answered it, and has a MESSAGE for the new binding.
		m.open(m.env.NewID(msg.Slot), message, msg.User, deviceAt(m.env, msg.User, msg.Contact), &model.Content{Body: msg.Body}, nil)
	case m.transactions[msg.Transaction] != nil:
		m.answerAgain(msg)
	case msg.Leg == 0:
		m.receiveFirst(msg)
	default:
		m.receiveInDialog(msg)
	}
	return true
}

// Apply carries out an effect of the call procedures. It passes over those that are not SIP's.
func (m *Dialogs) Apply(effect call.Effect, now int64) {
	m.now = now
	switch e := effect.(type) {
	case call.Invite:
		m.open(e.Leg, invite, e.User, Destination(m.env, e), e.Content, nil)
	case call.SendMessage:
		m.open(e.Leg, message, e.User, deviceAt(m.env, e.User, e.Contact), e.Content, nil)
	case call.Publish:
		m.open(e.Leg, publish, e.Group, deviceAt(m.env, e.Group, ""), e.Content, lines{}.add("Event", "presence").add("Expires", number(e.Expires)))
	case call.ResolveAlias: // TS 24.379 9A.2.2.2.8
		m.open(e.Leg, subscribe, e.Alias, deviceAt(m.env, e.Alias, ""), e.Content,
			lines{}.add("Event", "presence").add("Expires", "0").add("Accept", "application/pidf+xml"))
	case call.Progress:
		m.on(e.Leg, func(d *model.Dialog) { m.progress(d, e) })
	case call.Accept:
		m.on(e.Leg, func(d *model.Dialog) { m.accept(d, e) })
	case call.Refuse:
		m.on(e.Leg, func(d *model.Dialog) { m.refuse(d, e) })
	case call.Reinvite:
		m.on(e.Leg, func(d *model.Dialog) { m.reinvite(d, e.Content) })
	case call.Inform:
		m.on(e.Leg, func(d *model.Dialog) { m.inform(d, e.Content) })
	case call.Notify:
		m.on(e.Leg, func(d *model.Dialog) { m.notify(d, e) })
	case call.Release:
		m.on(e.Leg, func(d *model.Dialog) { d.Released, d.ReleaseInfo = true, e.Info })
	}
}

// Free reports whether the leg can take a new request of ours.
func (m *Dialogs) Free(leg uint64, now int64) bool {
	m.now = now
	d := m.dialogs[leg]
	return d != nil && m.free(d)
}

func (m *Dialogs) free(d *model.Dialog) bool {
	if !d.Established || d.Released || d.RetryAt > m.now || d.Invite != nil || awaitsPeer(d) {
		return false
	}
	// A probe that nobody answers must not hold up an emergency.
	if d.Request != nil && d.Request.Method != options {
		return false
	}
	_, alive := m.env.Edge(d.Flow)
	return alive
}

func awaitsPeer(d *model.Dialog) bool { return d.Incoming != nil && !d.Incoming.Orphaned }

// Stale reports whether the dialog needs a request of ours for its own sake: the
// peer has old addresses of ours, or the session is due for our refresh.
// media is our RTP address for the leg, or "" for a leg without media. The leg must be Free.
func (m *Dialogs) Stale(leg uint64, media string, now int64) bool {
	d := m.dialogs[leg]
	return d.Told.GetSip() != m.address(d) || d.Told.GetMedia() != media || timers.Due(refreshDue(d), now)
}

// Flow returns the leg's flow, or nil.
func (m *Dialogs) Flow(leg uint64) *model.Flow { return m.dialogs[leg].GetFlow() }

// Requester returns the user whose request on the leg awaits its answer, or "".
func (m *Dialogs) Requester(leg uint64) string {
	if d := m.dialogs[leg]; d != nil && unanswered(d) {
		return d.User
	}
	return ""
}

// on changes a dialog, if it is still there.
func (m *Dialogs) on(leg uint64, change func(*model.Dialog)) {
	if d := m.dialogs[leg]; d != nil {
		change(d)
		m.settle(d)
	}
}

// settle follows every change: it ends a released leg as far as it can, and then stores or deletes the record.
func (m *Dialogs) settle(d *model.Dialog) {
	if d.Released && !d.Over {
		m.windDown(d)
	}
	if d.Over && d.Incoming == nil && d.Invite == nil && d.Request == nil {
		delete(m.dialogs, d.Id)
		m.deadlines.Set(d.Id, 0)
		m.journal.Delete(d)
		m.out.Events = append(m.out.Events, call.Closed{Leg: d.Id})
		return
	}
	m.journal.Put(d)
	m.arm(d)
	m.out.Touched = append(m.out.Touched, d.Id)
}

// tell passes an event up, unless the call procedures have let go of the leg.
func (m *Dialogs) tell(d *model.Dialog, event call.Event) {
	if !d.Released {
		m.out.Events = append(m.out.Events, event)
	}
}

// end ends the leg from this side of the seam.
func (m *Dialogs) end(d *model.Dialog, event call.Event) {
	m.tell(d, event)
	d.Released = true
}

func (m *Dialogs) send(flow *model.Flow, data []byte) {
	m.out.Messages = append(m.out.Messages, &model.Outbound{Flow: flow, Data: data})
}

func (m *Dialogs) address(d *model.Dialog) string {
	address, _ := m.env.Edge(d.Flow)
	return address
}

// addresses returns where a message with this content tells the peer to send.
func (m *Dialogs) addresses(d *model.Dialog, content *model.Content) *model.Addresses {
	tells := &model.Addresses{Sip: m.address(d), Media: d.Told.GetMedia()}
	if audio := content.GetBody().GetMedia().GetAudio(); audio != nil {
		host, _ := netip.ParseAddr(audio.Address)
		tells.Media = netip.AddrPortFrom(host, uint16(audio.Port)).String()
	}
	return tells
}

// adopt makes content the dialog's own. The version of its SDP rises only if the SDP changed (RFC 3264 8).
func adopt(d *model.Dialog, content *model.Content) {
	if content.GetSession() != 0 {
		d.Session = content.Session
	}
	media := content.GetBody().GetMedia()
	if media == nil {
		return
	}
	media.Origin, media.Version = 0, 0
	data, _ := media.MarshalVT()
	hash := fnv.New64a()
	hash.Write(data)
	if hash.Sum64() != d.SdpHash {
		d.SdpHash = hash.Sum64()
		d.SdpVersion++
	}
	media.Origin, media.Version = uint64(uint32(d.Id)), d.SdpVersion
}
