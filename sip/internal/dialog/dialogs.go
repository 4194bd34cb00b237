package dialog

import (
	"hash/fnv"
	"net/netip"
	"slices"

	"holdfast/internal/call"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/machine/journal"
	"holdfast/internal/machine/timers"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The timers of RFC 3261 17, in milliseconds.
const (
	t1 = 500
	t2 = 4 * model.Second
	// TransactionTimeout is how long a request waits for its response, and a response is kept for retransmissions.
	TransactionTimeout = 64 * t1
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
	attempts     map[origin]*model.Dialog // The latest of each origin.
	leaving      map[string][]uint64      // By user.
	awaitingEdge map[uint64]bool          // The legs that could take no request because their edge was dead.
	transactions map[uint64]*model.Transaction
	deadlines    timers.Queue[uint64] // Of dialogs.
	expiries     timers.Queue[uint64] // Of transactions.
}

// New carries on from stored records, and sends again whatever a former leader may not have sent.
func New(env Environment, j *journal.Journal, stored *journal.Records, now int64) *Dialogs {
	d := &Dialogs{
		env: env, journal: j, now: now, leaving: map[string][]uint64{}, awaitingEdge: map[uint64]bool{},
		dialogs: map[uint64]*model.Dialog{}, transactions: map[uint64]*model.Transaction{}, attempts: map[origin]*model.Dialog{},
	}
	for _, tx := range stored.Transactions {
		d.transactions[tx.Id] = tx
		d.expiries.Set(tx.Id, tx.ExpiresAt)
	}
	for _, dlg := range stored.Dialogs {
		d.dialogs[dlg.Id] = dlg
		d.noteAttempt(dlg)
		d.noteLeaving(dlg)
		d.repeatNow(dlg)
		if _, alive := env.Edge(dlg.Flow); alive {
			d.repeatACK(dlg)
		}
		if dlg.Released && unanswered(dlg) { // The first release could leave such a request unanswered.
			d.refusePending(dlg)
			d.persist(dlg)
		}
	}
	return d
}

// Drain returns the output so far, and forgets it.
func (d *Dialogs) Drain() Output {
	out := d.out
	d.out = Output{}
	return out
}

// Len returns the number of dialogs.
func (d *Dialogs) Len() int { return len(d.dialogs) }

// Receive takes in a message. It returns false for a CANCEL that matches nothing here.
func (d *Dialogs) Receive(msg *model.Message, now int64) (matched bool) {
	d.now = now
	switch {
	case msg.Status != 0:
		d.receiveResponse(msg)
	case msg.Refusal != "":
		d.receiveRefused(msg)
	case msg.Method == wire.ACK:
		d.receiveACK(msg)
	case msg.Method == wire.CANCEL:
		return d.receiveCancel(msg)
	case msg.Method == wire.REGISTER: // The edge has answered the REGISTER. It asks us to send this body to the new binding.
		leg := d.env.NewID(msg.Slot)
		d.sendFirstRequest(leg, wire.MESSAGE, msg.User, deviceAt(d.env, msg.User, msg.Contact), &model.Content{Body: msg.Body}, nil)
	case d.transactions[msg.Transaction] != nil:
		d.answerRetransmission(msg)
	case msg.Leg == 0:
		d.receiveFirst(msg)
	default:
		d.receiveInDialog(msg)
	}
	return true
}

// Apply carries out an effect of the call procedures. It passes over those that are not SIP's.
func (d *Dialogs) Apply(effect call.Effect, now int64) {
	d.now = now
	switch e := effect.(type) {
	case call.Invite:
		d.invite(e)
	case call.SendMessage:
		d.sendFirstRequest(e.Leg, wire.MESSAGE, e.User, deviceAt(d.env, e.User, e.Contact), e.Content, nil)
	case call.Publish:
		headers := wire.HeaderBuf{}.Add("Event", "presence").Add("Expires", wire.Number(e.Expires))
		d.sendFirstRequest(e.Leg, wire.PUBLISH, e.Group, deviceAt(d.env, e.Group, ""), e.Content, headers)
	case call.ResolveAlias: // TS 24.379 9A.2.2.2.8
		headers := wire.HeaderBuf{}.Add("Event", "presence").Add("Expires", "0").Add("Accept", "application/pidf+xml")
		d.sendFirstRequest(e.Leg, wire.SUBSCRIBE, e.Alias, deviceAt(d.env, e.Alias, ""), e.Content, headers)
	case call.Progress:
		d.update(e.Leg, func(dlg *model.Dialog) { d.sendProvisional(dlg, e) })
	case call.Accept:
		d.update(e.Leg, func(dlg *model.Dialog) { d.accept(dlg, e) })
	case call.Refuse:
		d.update(e.Leg, func(dlg *model.Dialog) { d.refuse(dlg, e) })
	case call.Reinvite:
		d.update(e.Leg, func(dlg *model.Dialog) { d.reinvite(dlg, e) })
	case call.Inform:
		d.update(e.Leg, func(dlg *model.Dialog) { d.sendInfo(dlg, e.Content) })
	case call.Notify:
		d.update(e.Leg, func(dlg *model.Dialog) { d.sendNotify(dlg, e) })
	case call.Release:
		d.update(e.Leg, func(dlg *model.Dialog) { dlg.Released, dlg.ReleaseInfo = true, e.Info })
	case call.Doubt:
		d.update(e.Leg, d.doubt)
	case call.Abandon:
		d.update(e.Leg, abandon)
	}
}

// Free reports whether the leg can take a new request of ours.
func (d *Dialogs) Free(leg uint64, now int64) bool {
	d.now = now
	dlg := d.dialogs[leg]
	return dlg != nil && d.free(dlg)
}

func (d *Dialogs) free(dlg *model.Dialog) bool {
	if !dlg.Established || dlg.Released || dlg.RetryAt > d.now || dlg.Invite != nil || awaitsPeer(dlg) {
		return false
	}
	// A pending OPTIONS does not count. It is only a probe, and one that nobody answers must not hold up an emergency.
	if dlg.Request != nil && dlg.Request.Method != wire.OPTIONS {
		return false
	}
	_, alive := d.env.Edge(dlg.Flow)
	if !alive {
		d.awaitingEdge[dlg.Id] = true
	}
	return alive
}

// awaitsPeer reports whether a request of the peer still lacks our final response, or its ACK.
func awaitsPeer(dlg *model.Dialog) bool { return dlg.Incoming != nil && !dlg.Incoming.Orphaned }

// Stale reports whether the dialog needs a request of ours for its own sake: the
// peer has old addresses of ours, or the session is due for our refresh.
// media is our RTP address for the leg, or "" for a leg without media. The leg must be Free.
func (d *Dialogs) Stale(leg uint64, media string, now int64) bool {
	dlg := d.dialogs[leg]
	return dlg.Acked.GetSip() != d.localAddress(dlg) || dlg.Acked.GetMedia() != media || timers.Due(refreshDue(dlg), now)
}

// Flow returns the leg's flow, or nil.
func (d *Dialogs) Flow(leg uint64) *model.Flow { return d.dialogs[leg].GetFlow() }

// PeerMayBeInCall reports whether the peer has neither sent a BYE nor answered ours.
func (d *Dialogs) PeerMayBeInCall(leg uint64) bool {
	dlg := d.dialogs[leg]
	return dlg != nil && (!dlg.Over || dlg.Request.GetMethod() == wire.BYE)
}

// Requester returns the user whose request on the leg awaits its answer, or "".
func (d *Dialogs) Requester(leg uint64) string {
	if dlg := d.dialogs[leg]; dlg != nil && unanswered(dlg) {
		return dlg.User
	}
	return ""
}

// RequestsDistress reports whether the request that awaits its answer on the leg raises an emergency, an imminent peril or an alert.
func (d *Dialogs) RequestsDistress(leg uint64) bool {
	return d.dialogs[leg].GetIncoming().GetDistress()
}

// update changes a dialog, if it is still there.
func (d *Dialogs) update(leg uint64, change func(*model.Dialog)) {
	if dlg := d.dialogs[leg]; dlg != nil {
		change(dlg)
		d.persist(dlg)
	}
}

// persist must follow every change. It ends a released leg as far as it can, and then stores or deletes the record.
func (d *Dialogs) persist(dlg *model.Dialog) {
	if dlg.Released && !dlg.Over {
		d.terminate(dlg)
	}
	if dlg.Over && dlg.Incoming == nil && dlg.Invite == nil && dlg.Request == nil {
		delete(d.dialogs, dlg.Id)
		d.forgetAttempt(dlg)
		d.forgetLeaving(dlg)
		delete(d.awaitingEdge, dlg.Id)
		d.deadlines.Set(dlg.Id, 0)
		d.journal.Delete(dlg)
		d.out.Events = append(d.out.Events, call.Closed{Leg: dlg.Id})
		return
	}
	d.journal.Put(dlg)
	d.noteLeaving(dlg)
	d.schedule(dlg)
	d.out.Touched = append(d.out.Touched, dlg.Id)
}

// emit passes an event up, unless the call procedures have let go of the leg.
func (d *Dialogs) emit(dlg *model.Dialog, event call.Event) {
	if !dlg.Released {
		d.out.Events = append(d.out.Events, event)
	}
}

// emitAndRelease tells the call procedures that the leg is over for them. The leg then ends as one that they released does.
func (d *Dialogs) emitAndRelease(dlg *model.Dialog, event call.Event) {
	d.emit(dlg, event)
	dlg.Released = true
}

func (d *Dialogs) send(flow *model.Flow, data []byte) {
	d.out.Messages = append(d.out.Messages, &model.Outbound{Flow: flow, Data: data})
}

func (d *Dialogs) localAddress(dlg *model.Dialog) string {
	address, _ := d.env.Edge(dlg.Flow)
	return address
}

// advertisedAddresses returns where a message with this content tells the peer to send.
func (d *Dialogs) advertisedAddresses(dlg *model.Dialog, content *model.Content) *model.Addresses {
	addresses := &model.Addresses{Sip: d.localAddress(dlg), Media: dlg.Acked.GetMedia()}
	if audio := content.GetBody().GetMedia().GetAudio(); audio != nil {
		host, _ := netip.ParseAddr(audio.Address)
		addresses.Media = netip.AddrPortFrom(host, uint16(audio.Port)).String()
	}
	return addresses
}

// stampContent notes the session that content names, and gives its SDP the dialog's
// origin and version. The version rises only if the SDP changed (RFC 3264 8).
func stampContent(dlg *model.Dialog, content *model.Content) {
	if content.GetSession() != 0 {
		dlg.Session = content.Session
	}
	media := content.GetBody().GetMedia()
	if media == nil {
		return
	}
	dlg.KeysOverTls = dlg.Flow.GetTls() && slices.ContainsFunc(media.GetAudio().GetKeying(), sdes.Is)
	media.Origin, media.Version = 0, 0
	data, _ := media.MarshalVT()
	hash := fnv.New64a()
	hash.Write(data)
	if hash.Sum64() != dlg.SdpHash {
		dlg.SdpHash = hash.Sum64()
		dlg.SdpVersion++
	}
	media.Origin, media.Version = uint64(uint32(dlg.Id)), dlg.SdpVersion
}
