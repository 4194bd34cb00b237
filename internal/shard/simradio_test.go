package shard

import (
	"cmp"
	"context"
	"fmt"
	"hash/fnv"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	sipgo "github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"holdfast/internal/codec/body"
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/model"
	"holdfast/media"
)

// simRadio is a small, strict user agent. It reads the bytes that the shard wrote,
// and sends what an edge would have made of its own.
type simRadio struct {
	etags           map[string]string // By path, as its NOTIFYs have said.
	documentNotices int

	sim  *sim
	user string
	host netip.Addr
	home *simNode
	// gateway is set if it plays an address of that telephone gateway.
	gateway string

	// sentTo is nil unless it is behind NAT. Then SIP reaches it only from those nodes.
	sentTo map[*simNode]bool

	// How it behaves.
	answers         string // Invitations: "answer", "ring", "decline" or "promise", an unconfirmed answer before the real one.
	answerDelay     int64  // How long before it answers or declines.
	onCancel        string // "obey", "answer" all the same, "ignore" or "fail".
	deaf            bool   // Nothing reaches it.
	missesACKs      bool
	missesResponses bool
	missesMessages  bool // No MESSAGE reaches it.
	missesReinvites bool
	correctable     bool
	timer           bool

	dialogs   []*simDialog
	requests  []*simRequest
	responses map[string]*model.Message // Its last one to each request.
	statuses  []uint32                  // The final answers to what its user did.

	// What it believes.
	levels    map[string]model.Level // By group.
	alerts    map[string]bool        // By group and user.
	cancelled map[string]bool        // The groups whose emergency it has asked to cancel since it was last told of one.
	presence  []string
	roster    []string
	followUps int
	incident  incidentBeliefs
	inbox     []string // Its texts, receipts and remote control.
}

type simDialog struct {
	callID, tag, group         string
	leg                        uint64
	node                       *simNode
	port                       uint16
	media                      netip.AddrPort
	cseq, remoteCseq           uint32
	up                         bool
	unacknowledged             *model.Message // Its 200.
	ringing                    *model.Message // The 180 of an INVITE that it has not answered.
	priority                   string
	calledParty, releaseReason string

	preestablished bool
	session        string // That of the last Connect, until the call ends.

	talking  bool
	talker   string
	sequence *uint16
	early    []func() // Floor messages from across a partition, which wait for the answer.
}

type simRequest struct {
	*model.Message
	dialog     *simDialog
	proceeding bool
	done       bool
	then       func(status uint32)
}

func newSimRadio(s *sim, user string, index byte) *simRadio {
	r := &simRadio{
		sim: s, user: user, host: netip.AddrFrom4([4]byte{127, 0, 1, index}), answers: "answer", answerDelay: 20, onCancel: "obey",
		responses: map[string]*model.Message{}, levels: map[string]model.Level{}, alerts: map[string]bool{}, cancelled: map[string]bool{},
	}
	r.register(s.nodes[index%3])
	return r
}

func (r *simRadio) address(port uint16) netip.AddrPort { return netip.AddrPortFrom(r.host, port) }

func (r *simRadio) behindNAT() bool { return r.sentTo != nil }

func (r *simRadio) register(at *simNode) {
	r.home = at
	require.NoError(r.sim.t, r.sim.directory.EditRegistration(context.Background(), r.user, func(reg *model.Registration) {
		reg.Bindings = []*model.Binding{{
			Contact: "sip:" + r.address(5060).String(), ExpiresAt: 1 << 60,
			Flow: &model.Flow{Edge: at.name, Remote: r.address(5060).String()},
		}}
	}))
}

func (r *simRadio) affiliate(groups ...string) {
	require.NoError(r.sim.t, r.sim.directory.EditAffiliation(context.Background(), r.user, func(a *model.Affiliation) {
		a.Groups = slices.Sorted(slices.Values(groups))
		a.Version++
	}))
}

func (r *simRadio) newDialog(callID, group string) *simDialog {
	n := len(r.dialogs)
	d := &simDialog{callID: cmp.Or(callID, fmt.Sprint(r.user, n)), tag: fmt.Sprint("t", n), group: group, node: r.home,
		port: uint16(4000 + 4*n)}
	r.dialogs = append(r.dialogs, d)
	return d
}

// call returns its newest call that is up, or nil.
func (r *simRadio) call() *simDialog {
	for _, d := range slices.Backward(r.dialogs) {
		if d.up && d.media.IsValid() && (!d.preestablished || d.session != "") {
			return d
		}
	}
	return nil
}

func (r *simRadio) sdp(d *simDialog, implicit bool) *model.Media {
	return &model.Media{
		Audio: &model.Audio{
			Address: r.host.String(), Port: uint32(d.port), Profile: "RTP/AVP", Ssrc: uint32(r.host.As4()[3]) + 1,
			Formats: []*model.Format{{PayloadType: 97, Name: "AMR-WB", ClockRate: 16000}},
		},
		Floor: &model.FloorChannel{Address: r.host.String(), Port: uint32(d.port) + 2, ImplicitRequest: implicit},
	}
}

func (r *simRadio) send(msg *model.Message, to *simNode) {
	r.sim.logf("%s > %s %s %d cseq %d %s %v", nameOf(r.user), to.name, msg.Method, msg.Status, msg.Cseq, msg.CallId, msg.Body.GetInfo())
	if r.behindNAT() {
		r.sentTo[to] = true
	}
	r.sim.transmit(func() { to.receive(msg, r) })
}

// head fills in what places a request in its dialog and transaction.
func (r *simRadio) head(d *simDialog, msg *model.Message) *model.Message {
	msg.CallId, msg.RemoteTag, msg.Leg, msg.Contact = d.callID, d.tag, d.leg, "sip:"+r.address(5060).String()
	msg.Via, msg.From, msg.To = []string{"SIP/2.0/UDP " + r.host.String() + ";branch=z9hG4bK1"}, "<"+r.user+">;tag="+d.tag, "<sip:mcptt@x>"
	if d.leg != 0 {
		msg.To += ";tag=" + model.FormatID(d.leg)
	} else {
		msg.User = r.user
	}
	hash := fnv.New64a()
	fmt.Fprint(hash, d.callID, msg.Cseq, msg.Method)
	msg.Transaction, msg.SupportsTimer, msg.Correctable = hash.Sum64(), r.timer, r.correctable
	if msg.Body == nil {
		msg.Body = &model.Body{}
	}
	return msg
}

// request starts a transaction. When its node stays silent, it turns to another.
func (r *simRadio) request(d *simDialog, msg *model.Message, then func(status uint32)) {
	if msg.Method != "CANCEL" {
		d.cseq++
		msg.Cseq = d.cseq
		r.head(d, msg)
	}
	req := &simRequest{Message: msg, dialog: d, then: then}
	r.requests = append(r.requests, req)
	var resend func(int)
	resend = func(sent int) {
		switch living := r.sim.living(); {
		case req.done:
			return
		case sent == 64 && !req.proceeding, sent == 400:
			req.finish(408)
			return
		case sent > 1 && !d.node.alive && len(living) > 0:
			d.node = living[r.sim.random.IntN(len(living))]
		}
		if !req.proceeding {
			r.send(msg, d.node)
		}
		if msg.Refusal != "" && sent == 4 { // The edge has answered it.
			req.finish(400)
		}
		r.sim.after(500, func() { resend(sent + 1) })
	}
	resend(0)
}

func (q *simRequest) finish(status uint32) {
	q.done = true
	if q.then != nil {
		q.then(status)
	}
}

func (r *simRadio) note(status uint32) { r.statuses = append(r.statuses, status) }

func (r *simRadio) inviting(d *simDialog) *simRequest {
	for _, q := range r.requests {
		if q.dialog == d && q.Method == "INVITE" && !q.done {
			return q
		}
	}
	return nil
}

// reinvite waits for the dialog to be free, and tries again after glare (RFC 3261 14.1).
func (r *simRadio) reinvite(d *simDialog, msg *model.Message) {
	again := func() { r.sim.after(r.sim.random.Int64N(2000), func() { r.reinvite(d, msg) }) }
	switch {
	case !d.up:
		r.note(481)
	case r.inviting(d) != nil:
		again()
	default:
		r.request(d, msg.CloneVT(), func(status uint32) {
			if status == 491 || status == 500 {
				again()
			} else {
				r.note(status)
			}
		})
	}
}

func (r *simRadio) hangUp(d *simDialog) {
	d.up, d.talking = false, false
	r.request(d, &model.Message{Method: "BYE"}, nil)
}

func (r *simRadio) receive(data []byte, from *simNode) {
	if r.deaf || r.behindNAT() && !r.sentTo[from] || !r.sim.reaches(from, r.home) {
		return
	}
	t := r.sim.t
	parsed, err := sipgo.ParseMessage(data)
	require.NoError(t, err)
	get := func(name string) string {
		if headers := parsed.GetHeaders(name); len(headers) > 0 {
			return headers[0].Value()
		}
		return ""
	}
	content, err := body.Decode(get("Content-Type"), parsed.Body())
	require.NoError(t, err)
	start, _, _ := strings.Cut(string(data), "\r\n")
	r.sim.logf("%s < %s %s cseq %s %s %v", nameOf(r.user), from.name, start, get("CSeq"), get("Call-ID"), content.Info)

	var d *simDialog
	if i := slices.IndexFunc(r.dialogs, func(d *simDialog) bool { return d.callID == get("Call-ID") }); i >= 0 {
		d = r.dialogs[i]
	}
	// follow takes the addresses and the news of a message that it has accepted.
	follow := func(d *simDialog) {
		if contact := parsed.(interface{ Contact() *sipgo.ContactHeader }).Contact(); contact != nil {
			d.node = r.sim.node(func(n *simNode) bool { return n.host.String() == contact.Address.Host })
		}
		if audio := content.Media.GetAudio(); audio != nil {
			r.openNAT(d, addrPort(audio.Address, audio.Port))
		}
		d.priority = cmp.Or(get("Resource-Priority"), d.priority)
		d.calledParty = cmp.Or(content.Info.GetCalledParty(), d.calledParty)
		r.learn(content)
	}
	switch m := parsed.(type) {
	case *sipgo.Response:
		if r.missesResponses {
			return
		}
		r.incident.noteResponse(m, content)
		r.receiveResponse(d, m, follow)
	case *sipgo.Request:
		r.receiveRequest(d, m, content, from, follow)
	}
}

func (r *simRadio) receiveResponse(d *simDialog, res *sipgo.Response, follow func(*simDialog)) {
	cseq, status := res.CSeq(), uint32(res.StatusCode)
	q := r.requests[slices.IndexFunc(r.requests, func(q *simRequest) bool {
		return q.dialog == d && q.Cseq == cseq.SeqNo && q.Method == string(cseq.MethodName)
	})]
	if tag, _ := res.To().Params.Get("tag"); q.Method != "CANCEL" && status > 100 && !q.done {
		if d.leg != 0 && d.leg != model.ParseID(tag) {
			r.sim.island.skipIfForked(q.Transaction)
		}
		require.Contains(r.sim.t, []uint64{0, model.ParseID(tag)}, d.leg, "one request opened two legs\n%v", r.sim)
		d.leg = model.ParseID(tag)
		defer d.receiveEarly()
	}
	switch {
	case q.done:
	case status < 200:
		if reliable := res.GetHeader("RSeq") != nil; reliable && !q.proceeding {
			follow(d)
			r.request(d, &model.Message{Method: "PRACK"}, nil)
		}
		q.proceeding = true
	default:
		if status == 200 && q.Method != "BYE" && q.Method != "CANCEL" && q.Method != "PRACK" && q.Method != "REFER" {
			if q.Body.GetInfo().GetEmergency() == model.False {
				r.cancelled[d.group] = true
			}
			follow(d)
			d.up = d.up || q.Leg == 0 && q.Method != "MESSAGE"
		}
		if q.Leg != 0 && status == 481 && q.Method != "PRACK" {
			d.up = false
		}
		defer q.finish(status)
	}
	if q.Method == "INVITE" && status >= 200 {
		r.send(r.head(d, &model.Message{Method: "ACK", Cseq: q.Cseq}), d.node)
	}
}

func (r *simRadio) receiveRequest(d *simDialog, req *sipgo.Request, content *model.Body, from *simNode, follow func(*simDialog)) {
	tag, _ := req.From().Params.Get("tag")
	cseq, method := req.CSeq().SeqNo, string(req.Method)
	key := func(method string) string { return fmt.Sprint(req.CallID().Value(), cseq, method) }
	res := &model.Message{
		Method: method, Cseq: cseq, CallId: req.CallID().Value(), Leg: model.ParseID(tag), Via: []string{req.Via().Value()},
		From: req.From().Value(), To: req.To().Value(), Contact: "sip:" + r.address(5060).String(), Status: 200,
	}
	if d != nil && d.leg != 0 && d.leg != res.Leg && method != "ACK" {
		// Both sides of a partition have answered its INVITE. It has kept one dialog, and this is the other (RFC 3261 12.2.2).
		res.Status, res.RemoteTag = 481, d.tag
		r.send(res, from)
		return
	}
	if old := r.responses[key(method)]; old != nil {
		r.send(old, from)
		return
	}
	if !req.To().Params.Has("tag") && d == nil && method != "CANCEL" {
		d = r.newDialog(res.CallId, content.Info.GetCallingGroup())
		d.leg, res.To = res.Leg, res.To+";tag="+d.tag
	}
	if d != nil {
		res.RemoteTag = d.tag
	}

	switch {
	case method == "MESSAGE" && r.missesMessages, method == "INVITE" && r.missesReinvites:
		return
	case method == "ACK":
		if d != nil && d.unacknowledged.GetCseq() == cseq && !r.missesACKs {
			d.unacknowledged = nil
		}
		return
	case d == nil, d.leg == 0 && method != "NOTIFY":
		res.Status = 481
	case method == "CANCEL":
		switch r.onCancel {
		case "obey":
			r.sendFinal(d, 487, from)
		case "answer":
			r.sendFinal(d, 200, from)
		case "fail":
			res.Status = 500
		}
	case cseq <= d.remoteCseq:
		res.Status = 500
	case d.remoteCseq == 0 && method == "INVITE" && !req.To().Params.Has("tag"):
		follow(d)
		res.Status, d.ringing = 180, res
		expires, _ := strconv.ParseInt(req.GetHeader("Expires").Value(), 10, 64)
		r.sim.after(expires*model.Second, func() { r.sendFinal(d, 487, from) })
		switch r.answers {
		case "promise":
			res.Status, res.Unconfirmed = 183, true
			r.sim.after(2*model.Second, func() { r.sendFinal(d, 200, from) })
		case "answer":
			r.sim.after(r.answerDelay, func() { r.sendFinal(d, 200, from) })
		case "decline":
			r.sim.after(r.answerDelay, func() { r.sendFinal(d, 603, from) })
		}
	case method == "BYE":
		d.up, d.talking, d.unacknowledged, d.releaseReason = false, false, nil, content.Info.GetReleaseReason()
		r.sendFinal(d, 487, from)
	case method == "MESSAGE", method == "NOTIFY":
		follow(d)
	case !d.up && r.inviting(d) == nil:
		res.Status = 481
	case method == "INVITE" && r.inviting(d) != nil:
		res.Status = 491
	case method == "INVITE" && d.unacknowledged != nil:
		res.Status = 500
	case method == "INVITE", method == "UPDATE":
		follow(d)
		res.Body = &model.Body{Media: r.sdp(d, false)}
		if method == "INVITE" {
			r.awaitACK(d, res, from)
		}
	case method == "INFO":
		r.followUps++
		follow(d)
	}
	if d != nil {
		d.remoteCseq = max(d.remoteCseq, cseq)
	}
	r.responses[key(method)] = res
	r.send(res, from)
}

// sendFinal gives a ringing INVITE its final response.
func (r *simRadio) sendFinal(d *simDialog, status uint32, to *simNode) {
	if d.ringing == nil {
		return
	}
	res := d.ringing.CloneVT()
	res.Status, d.ringing = status, nil
	d.up = status == 200
	if d.up {
		res.Body = &model.Body{Media: r.sdp(d, false)}
	}
	r.responses[fmt.Sprint(d.callID, res.Cseq, "INVITE")] = res
	r.awaitACK(d, res, to)
	r.send(res, to)
}

// awaitACK repeats a response, and hangs up if it is never acknowledged (RFC 3261 13.3.1.4).
func (r *simRadio) awaitACK(d *simDialog, res *model.Message, to *simNode) {
	d.unacknowledged = res
	var repeat func(int)
	repeat = func(sent int) {
		r.sim.after(1000, func() {
			switch {
			case d.unacknowledged != res:
			case sent < 32:
				r.send(res, to)
				repeat(sent + 1)
			case d.up:
				r.hangUp(d)
			}
		})
	}
	repeat(1)
}

func (r *simRadio) learn(content *model.Body) {
	r.noteMessage(content)
	r.incident.learn(content)
	r.learnDocuments(content)
	if content.Presence != nil {
		r.presence = content.Presence.Listed
	}
	if content.Conference != nil {
		r.roster = content.Conference.Connected
	}
	info := content.Info
	if info.GetCallingGroup() == "" {
		return
	}
	group := info.CallingGroup
	switch level := r.levels[group]; {
	case info.Emergency == model.True:
		r.levels[group], r.cancelled[group] = model.Emergency, false
	case info.ImminentPeril == model.True:
		r.levels[group] = model.ImminentPeril
	case level == model.Emergency && info.Emergency == model.False, level == model.ImminentPeril && info.ImminentPeril == model.False:
		r.levels[group] = model.Normal
	}
	if info.Alert != model.Absent {
		r.alerts[group+cmp.Or(info.OriginatedBy, info.CallingUser)] = info.Alert == model.True
	}
}

// openNAT follows a call's media address. Behind NAT, the first packet to a new one comes from a new port, which the relay latches.
func (r *simRadio) openNAT(d *simDialog, relay netip.AddrPort) {
	moved := d.media != relay
	d.media = relay
	if moved && r.behindNAT() {
		mapped := r.address(uint16(1024 + r.sim.random.IntN(60000)))
		for _, delay := range []int64{0, 200, 1000, 15000} { // Its keep-alives.
			r.sim.after(delay, func() {
				if d.media == relay {
					r.toRelay(d, media.Event{Kind: media.Latched, Audio: mapped, Floor: mapped})
				}
			})
		}
	}
}

// toRelay sends a packet where the call's SDP said. Only the leader's relay takes it.
func (r *simRadio) toRelay(d *simDialog, event media.Event) {
	s := r.sim
	if s.island.receiveMedia(d, event) || s.core != nil && !s.reaches(s.leader, r.home) {
		return
	}
	s.asLeader(1, func() {
		if leg, ok := s.leader.legs[d.leg]; ok && d.media == s.leader.port(leg) {
			event.Leg = d.leg
			s.core.onMediaEvent(&event, s.now)
			for _, far := range s.leader.legs {
				if event.Kind == media.Voice && far.Call == leg.Call && far.Trunk && far.Duplex {
					s.leader.cross(far, event)
				}
			}
		}
	})
}

// press asks for the floor until it is granted, and then talks until it is revoked or released.
func (r *simRadio) press(d *simDialog, tries int) {
	if !d.talking && tries > 0 {
		r.toRelay(d, media.Event{Kind: media.FloorMessage, Message: floormsg.Message{Type: floormsg.Request}})
		r.sim.after(500, func() { r.press(d, tries-1) })
	}
}

func (r *simRadio) talk(d *simDialog) {
	if d.talking {
		r.toRelay(d, media.Event{Kind: media.Voice, SSRC: r.sdp(d, false).Audio.Ssrc})
		r.sim.after(200, func() { r.talk(d) })
	}
}

func (r *simRadio) receiveFloor(from *simNode, leg media.Leg, data []byte) {
	messages, err := floormsg.Parse(data)
	require.NoError(r.sim.t, err)
	if r.deaf {
		return
	}
	d, m := r.dialogs[slices.IndexFunc(r.dialogs, func(d *simDialog) bool { return d.port+floorOffset == leg.Floor.Port() })], messages[0]
	// Both sides of a partition may have taken its INVITE. It listens only to the relay that the answer which it got has named.
	if d.leg != 0 && model.IsIsolated(d.leg) != model.IsIsolated(leg.ID) {
		return
	}
	if d.leg == 0 && r.sim.island != nil && (len(d.early) > 0 || !r.sim.reaches(from, r.home)) {
		d.early = append(d.early, func() { r.receiveFloor(from, leg, data) })
		return
	}
	if r.behindNAT() && d.media.Addr() != from.host { // It has not sent to that relay yet.
		if m.Call != nil { // Until this Connect or Disconnect is repeated, it may get the numbers of another call.
			d.sequence = nil
		}
		return
	}
	r.sim.logf("%s < %v %s", nameOf(r.user), m.Type, m.GrantedParty)
	if m.Call != nil {
		r.signalled(d, &m)
	}
	if d.preestablished && d.session == "" {
		return
	}
	if m.Has&floormsg.HasSequence != 0 {
		if d.sequence != nil && int16(m.Sequence-*d.sequence) < 0 {
			require.Fail(r.sim.t, "a floor sequence number went back", "%v", r.sim)
		}
		d.talker, d.talking = m.GrantedParty, false
		if d.leg != 0 || r.sim.island == nil { // Each side of a partition numbers its own messages.
			d.sequence = &m.Sequence
		}
	}
	switch {
	case m.Type == floormsg.Granted && !d.talking:
		d.talking, d.talker = true, r.user
		r.talk(d)
	case m.Type == floormsg.Revoke:
		d.talking = false
	}
}

func (d *simDialog) receiveEarly() {
	early := d.early
	d.early = nil
	for _, receive := range early {
		receive()
	}
}

// preestablishedSession returns its pre-established session, or nil.
func (r *simRadio) preestablishedSession() *simDialog {
	for _, d := range r.dialogs {
		if d.preestablished && d.up {
			return d
		}
	}
	return nil
}

// refer sends a REFER outside the session's dialog.
func (r *simRadio) refer(session *simDialog, msg *model.Message) {
	d := r.newDialog("", "")
	d.node, msg.Group, msg.Preestablishes = session.node, "", true
	r.request(d, msg, r.note)
}

func (r *simRadio) signalled(d *simDialog, m *floormsg.Message) {
	r.toRelay(d, media.Event{Kind: media.FloorMessage, Message: floormsg.Message{Type: floormsg.Acknowledge, Call: &floormsg.Call{}}})
	switch {
	case m.Type == floormsg.Disconnect:
		d.disconnect()
	case d.session != m.Call.Session:
		d.disconnect()
		d.session = m.Call.Session
	}
}

func (d *simDialog) disconnect() { d.session, d.talking, d.talker, d.sequence = "", false, "", nil }
