package radio

import (
	"cmp"
	"context"
	"crypto/rand"
	"hash/maphash"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
)

// maxChallenges allows for a nonce that has gone stale, and then its successor.
const maxChallenges = 2

// dialog is what a run of requests shares (RFC 3261 12). Until it has a remote tag,
// they are requests outside a dialog.
type dialog struct {
	radio            *Radio
	callID, localTag string
	local, remote    sip.Uri

	mu                    sync.Mutex
	remoteTag             string
	target                sip.Uri
	route                 []sip.Uri
	localCSeq, remoteCSeq uint32
}

// request is what one request adds to its dialog.
type request struct {
	method   sip.RequestMethod
	headers  []sip.Header
	body     *model.Part
	distress bool // It raises an emergency, an imminent peril or an alert.
	inviteHooks
}

func (r *Radio) newDialog(to sip.Uri) *dialog {
	return &dialog{radio: r, callID: rand.Text(), localTag: sip.GenerateTagN(12), local: r.identity, remote: to, target: to}
}

// tagFirstRequest gives a request outside any dialog our tag before its transaction
// starts, so that the responses that sipgo writes by itself have it too.
func tagFirstRequest(msg sip.Message) {
	if req, ok := msg.(*sip.Request); ok && req.To() != nil && req.Via() != nil && !req.To().Params.Has("tag") {
		req.To().Params.Add("tag", tagFor(req))
	}
}

// tagFor follows from the branch, so that a CANCEL gets the tag of its INVITE.
func tagFor(req *sip.Request) string {
	branch, _ := req.Via().Params.Get("branch")
	return strconv.FormatUint(maphash.String(tagSeed, branch), 36)
}

var tagSeed = maphash.MakeSeed()

// isFirst reports whether the request came with no To tag.
func isFirst(req *sip.Request) bool {
	tag, _ := req.To().Params.Get("tag")
	return tag == tagFor(req)
}

func (r *Radio) acceptDialog(req *sip.Request) *dialog {
	d := &dialog{
		radio: r, callID: req.CallID().Value(), localTag: tagFor(req),
		local: req.To().Address, remote: req.From().Address, remoteCSeq: req.CSeq().SeqNo,
	}
	d.updateTarget(req)
	return d
}

// routeSet returns the proxies that asked to stay in the dialog, nearest first (RFC 3261 12.1).
func routeSet(msg sip.Message) (route []sip.Uri) {
	for _, h := range msg.GetHeaders("Record-Route") {
		if recorded, ok := h.(*sip.RecordRouteHeader); ok {
			route = append(route, recorded.Address)
		}
	}
	if _, response := msg.(*sip.Response); response {
		slices.Reverse(route)
	}
	return route
}

// updateTarget takes the remote tag and target from a message that establishes or refreshes them.
func (d *dialog) updateTarget(msg sip.Message) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var contact *sip.ContactHeader
	if d.route == nil {
		d.route = routeSet(msg)
	}
	switch msg := msg.(type) {
	case *sip.Request:
		d.remoteTag, _ = msg.From().Params.Get("tag")
		contact = msg.Contact()
	case *sip.Response:
		d.remoteTag, _ = msg.To().Params.Get("tag")
		contact = msg.Contact()
	}
	if contact != nil {
		d.target = contact.Address
	}
}

// checkRequest returns the status that refuses a request as not the dialog's, or out of order; or else 0.
func (d *dialog) checkRequest(req *sip.Request) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	localTag, _ := req.To().Params.Get("tag")
	remoteTag, _ := req.From().Params.Get("tag")
	switch {
	case isFirst(req):
		return sip.StatusLoopDetected // RFC 3261 8.2.2.2
	case localTag != d.localTag, d.remoteTag != "" && remoteTag != d.remoteTag:
		return sip.StatusCallTransactionDoesNotExists
	case req.CSeq().SeqNo <= d.remoteCSeq:
		return sip.StatusInternalServerError
	}
	d.remoteCSeq = req.CSeq().SeqNo
	return 0
}

// peer returns the node that the remote target names, and whether there is a dialog yet.
// A radio on TCP keeps to the connection that it registered on, and one behind a proxy to that proxy.
func (d *dialog) peer() (node netip.AddrPort, established bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	host, err := netip.ParseAddr(strings.Trim(d.target.Host, "[]"))
	if err != nil || d.radio.cfg.TCP || d.route != nil {
		return d.radio.Node(), d.remoteTag != ""
	}
	port := d.target.Port
	if port == 0 {
		port = sip.DefaultUdpPort
	}
	return netip.AddrPortFrom(host, uint16(port)), d.remoteTag != ""
}

func (d *dialog) remoteTarget() sip.Uri {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.target
}

// do sends a request, meets any challenge, and returns the final response. One of 300 or more is also a *Refusal.
func (d *dialog) do(ctx context.Context, q request) (Message, error) {
	res, err := d.doAt(ctx, q, netip.AddrPort{})
	for range len(d.radio.cfg.Nodes) - 1 {
		if !q.distress || StatusOf(err) != sip.StatusServiceUnavailable || !d.radio.staying.Load() {
			break
		}
		res, err = d.doAt(ctx, q, d.radio.failOver(res.From))
	}
	return res, err
}

// doAt is do through one node, or through the dialog's own if that is the zero value.
func (d *dialog) doAt(ctx context.Context, q request, via netip.AddrPort) (Message, error) {
	for challenges := 0; ; challenges++ {
		node, established := d.peer()
		node = cmp.Or(via, node)
		req := d.write(q, d.nextCSeq())
		if challenges > 0 || !established && d.radio.cfg.ReuseNonce {
			if err := d.radio.digest.sign(req); err != nil {
				return Message{}, err
			}
		}
		res, err := d.radio.transact(ctx, req, node, q.inviteHooks)
		challenged := res.Status == sip.StatusUnauthorized || res.Status == sip.StatusProxyAuthRequired
		switch {
		case err != nil || res.Status < 300:
			return res, err
		case !challenged || challenges == maxChallenges:
			return res, &Refusal{res}
		}
		if err := d.radio.digest.setChallenge(res); err != nil {
			return res, err
		}
	}
}

// acknowledge sends the ACK of a 2xx. If it is lost, the 2xx comes again.
func (d *dialog) acknowledge(cseq uint32) {
	node, _ := d.peer()
	_ = d.radio.ua.TransportLayer().WriteMsg(d.radio.addressedTo(d.write(request{method: sip.ACK}, cseq), node))
}

func (d *dialog) nextCSeq() uint32 {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.localCSeq++
	return d.localCSeq
}

func (d *dialog) write(q request, cseq uint32) *sip.Request {
	d.mu.Lock()
	defer d.mu.Unlock()
	via := &sip.ViaHeader{
		ProtocolName: "SIP", ProtocolVersion: "2.0", Transport: d.radio.transport(),
		Host: d.radio.local.Addr().String(), Port: int(d.radio.local.Port()),
	}
	via.Params.Add("branch", sip.GenerateBranch())
	via.Params.Add("rport", "")
	from, to := &sip.FromHeader{Address: d.local}, &sip.ToHeader{Address: d.remote}
	from.Params.Add("tag", d.localTag)
	if d.remoteTag != "" {
		to.Params.Add("tag", d.remoteTag)
	}
	req := sip.NewRequest(q.method, d.target)
	fill(req, append([]sip.Header{
		via, new(sip.MaxForwardsHeader(70)), from, to, new(sip.CallIDHeader(d.callID)),
		&sip.CSeqHeader{SeqNo: cseq, MethodName: q.method},
	}, q.headers...), q.body)
	for _, hop := range d.route {
		req.AppendHeader(&sip.RouteHeader{Address: hop})
	}
	return req
}

// cancelOf returns the CANCEL of an INVITE (RFC 3261 9.1).
func cancelOf(invite *sip.Request) *sip.Request {
	req := sip.NewRequest(sip.CANCEL, invite.Recipient)
	for _, name := range []string{"Via", "Max-Forwards", "From", "To", "Call-ID"} {
		sip.CopyHeaders(name, invite, req)
	}
	fill(req, []sip.Header{&sip.CSeqHeader{SeqNo: invite.CSeq().SeqNo, MethodName: sip.CANCEL}}, nil)
	return req
}
