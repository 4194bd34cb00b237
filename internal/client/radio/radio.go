// Package radio is an MCPTT client for the tests, the demo, the load generator and `holdfast radio`.
// One [Radio] is one user's device.
//
//	r, err := radio.New(radio.Config{User: "sip:ann@example.org", Password: "secret", Nodes: nodes})
//	err = r.Register(ctx)
//	call, err := r.Join(ctx, "sip:fire-1@example.org", radio.Emergency())
//	_, err = call.RequestFloor(ctx)
//	err = call.Talk(ctx, nextFrame)
//
// What a call has come to is its [State], and what a radio was told is in a [Feed];
// both can be awaited. A request that the server refuses gives a [*Refusal].
//
// The user agent, transports and transactions are sipgo's, so the client shares no
// SIP logic with the server. Its dialogs are not: sipgo's cannot change their target,
// nor move to another node.
package radio

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/google/uuid"

	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// Config describes a radio. User, Password and Nodes are required.
type Config struct {
	User           string // The MCPTT ID.
	PublicIdentity string // By default, User.
	Password       string
	Service        string // By default, sip:mcptt@ and the domain of User.
	Instance       string // The MCPTT client ID, a URN. By default a random one.

	// Nodes are the SIP addresses of the cluster. The radio talks to the first. When a node
	// has been silent for FailoverTimeout (by default, a second), the same request goes to the next.
	Nodes           []netip.AddrPort
	FailoverTimeout time.Duration
	// Address is where the radio's sockets are bound: by default, 127.0.0.1.
	Address netip.Addr
	// PrivateAddress, if set, is written in SDP in place of Address, as behind a NAT.
	PrivateAddress netip.Addr
	TCP            bool
	// TLS, if set, is the transport, and Nodes are TLS addresses.
	TLS *tls.Config
	// Conn, if set, is a secure connection to the only node, and the radio makes no other. OnDisconnect is called when it ends.
	Conn         net.Conn
	OnDisconnect func()
	// MediaAddress, if set, says where to send what SDP wants at an address.
	MediaAddress func(netip.Addr) netip.Addr

	// Expires is how long it asks to stay registered: by default, an hour.
	Expires time.Duration
	// KeepAlive, if it is not 0, is how often each media port sends something, so that a NAT keeps it open. It also
	// does so whenever the server names a new address. [Radio.StayRegistered] asks its node as often whether it is there.
	KeepAlive time.Duration

	SHA256     bool // Digest with SHA-256, not MD5.
	ReuseNonce bool // Send credentials unasked, with the last nonce and a rising count.

	// Plain makes it a SIP phone that knows nothing of MCPTT: SDP only, and DTMF.
	Plain bool
	// Correctable makes it support 100rel and UPDATE, by which a server corrects Resource-Priority.
	Correctable bool
	// SessionExpires is the session interval to ask for. By default the server chooses.
	SessionExpires time.Duration
	Answering      Answering
	// ConnectReason is how a pre-established session acknowledges a Connect: by default, [floormsg.Accepted].
	ConnectReason uint16

	Codec    Codec // By default AMRWB, or PCMU for a plain phone.
	RTCPMux  bool  // Offer RTCP on the RTP port.
	Queueing bool  // Offer to wait in the floor's queue.

	// SRTP, if it is not 0, is the one suite with which the radio encrypts its voice. It then refuses a call without that.
	SRTP sdes.Suite
	// NeedsSRTP, if set, makes that depend on the call. The radio then offers keys where this says so, for "" in a private
	// call, and otherwise does as the server's SDP does.
	NeedsSRTP func(group string) bool

	// EditSDP may change each offer and answer, as by adding key material.
	EditSDP func(*model.Media)

	// OnVoice is called for each RTP packet heard, on one goroutine for each call.
	OnVoice func(*Call, Voice)
	// Tap is shown each UDP datagram that is sent or received, from several goroutines.
	Tap func(Datagram)
	// Lose picks the UDP datagrams that are dropped, as on a lossy radio link, before Tap sees them.
	Lose func(Datagram) bool
}

// Answering is what a radio does when it is invited. The call appears in [Radio.Calls] in any case.
type Answering int

// The ways of answering.
const (
	Ring        Answering = iota // Send 180, and wait for Call.Answer or Call.Decline.
	AutoAnswer                   // Send 200 at once.
	Ignore                       // Send nothing beyond 100.
	Unconfirmed                  // Like Ring, with the 183 of a network that expects the radio to answer by itself (RFC 4964).
)

// ErrClosed is the error of whatever was waiting when its radio was closed.
var ErrClosed = errors.New("the radio is closed")

// Radio is one user's device. It is safe for concurrent use.
type Radio struct {
	// Calls has the calls that the radio was invited to.
	Calls Feed[*Call]
	// Messages has the requests that came outside any dialog, other than INVITE. They were answered 200.
	Messages Feed[Message]
	// Configurations has the MESSAGEs that ask for location reports, which Messages leaves out.
	Configurations Feed[Message]
	// ShortData has the texts and statuses that came, and Receipts the receipts for those that were sent. Messages has neither.
	ShortData Feed[ShortData]
	Receipts  Feed[Receipt]
	// RemoteRequests has what others ask of this radio, which is for its owner to do, and to answer with [Radio.AnswerRemote].
	RemoteRequests  Feed[RemoteRequest]
	RemoteResponses Feed[RemoteResponse]

	cfg               Config
	identity, service sip.Uri
	instance          string // The MCPTT client ID, and +sip.instance.
	ua                *sipgo.UserAgent
	local             netip.AddrPort
	ctx               context.Context
	shutDown          context.CancelCauseFunc
	digest            digester
	registration      *dialog
	transactions      sync.Map    // Of *clientTx, by key.
	staying           atomic.Bool // StayRegistered runs.

	mu           sync.Mutex
	node         netip.AddrPort
	usages       map[string]usage // By Call-ID.
	bound        binding
	nodeFailed   wake.Signal
	seenMessages []string
}

// usage is a call or a subscription (RFC 5057).
type usage interface {
	serve(*sip.Request, *sip.ServerTx, Message)
	end(error)
}

// New opens a radio's SIP socket. It sends nothing yet.
func New(cfg Config) (*Radio, error) {
	if len(cfg.Nodes) == 0 {
		return nil, errors.New("a radio needs the address of a node")
	}
	cfg.Address = cmp.Or(cfg.Address, netip.AddrFrom4([4]byte{127, 0, 0, 1}))
	cfg.FailoverTimeout = cmp.Or(cfg.FailoverTimeout, time.Second)
	cfg.Expires = cmp.Or(cfg.Expires, time.Hour)
	cfg.TCP = cfg.TCP || cfg.TLS != nil || cfg.Conn != nil
	if cfg.Plain {
		cfg.Codec = cmp.Or(cfg.Codec, PCMU)
	}
	cfg.Codec = cmp.Or(cfg.Codec, AMRWB)

	r := &Radio{cfg: cfg, node: cfg.Nodes[0], instance: cmp.Or(cfg.Instance, uuid.New().URN()), usages: map[string]usage{}}
	r.nodeFailed = wake.NewSignal()
	user, err := parseURI(cfg.User)
	if err != nil {
		return nil, err
	}
	r.identity, err = parseURI(cmp.Or(cfg.PublicIdentity, cfg.User))
	if err != nil {
		return nil, err
	}
	r.service, err = parseURI(cmp.Or(cfg.Service, "sip:mcptt@"+user.Host))
	if err != nil {
		return nil, err
	}
	r.digest = digester{username: usernameOf(r.identity), cfg: &r.cfg}
	r.registration = r.newDialog(r.identity)
	r.registration.target = sip.Uri{Scheme: "sip", Host: user.Host}
	r.ctx, r.shutDown = context.WithCancelCause(context.Background())
	if err := r.listen(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Close switches the radio off without a word to the server.
func (r *Radio) Close() {
	r.shutDown(ErrClosed)
	r.mu.Lock()
	usages := slices.Collect(maps.Values(r.usages))
	r.mu.Unlock()
	for _, u := range usages {
		u.end(ErrClosed)
	}
	r.Calls.close(ErrClosed)
	r.Messages.close(ErrClosed)
	r.Configurations.close(ErrClosed)
	r.ShortData.close(ErrClosed)
	r.Receipts.close(ErrClosed)
	r.RemoteRequests.close(ErrClosed)
	r.RemoteResponses.close(ErrClosed)
}

// User returns the radio's MCPTT ID.
func (r *Radio) User() string { return r.cfg.User }

// Node returns the node that the radio sends its next request outside a dialog to.
func (r *Radio) Node() netip.AddrPort {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.node
}

// SetNode makes the radio talk to another node.
func (r *Radio) SetNode(node netip.AddrPort) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.node = node
}

func (r *Radio) contact() string {
	contact := "<sip:" + cmp.Or(r.identity.User, r.identity.Raw()) + "@" + r.local.String()
	if r.cfg.TCP {
		contact += ";transport=" + strings.ToLower(r.transport())
	}
	contact += `>;+sip.instance="<` + r.instance + `>"`
	if r.cfg.Plain {
		return contact
	}
	return contact + ";+g.3gpp.mcptt;" + icsiTag
}

// serve takes each new request from sipgo, on a goroutine of its own.
func (r *Radio) serve(req *sip.Request, tx *sip.ServerTx) {
	// sipgo never ends the transaction of a CANCEL that matches nothing, and would leave its retransmissions unanswered.
	if req.IsAck() || req.IsCancel() {
		defer tx.Terminate()
	}
	msg, err := readMessage(req)
	if err != nil {
		reply(req, tx, sip.StatusBadRequest)
		return
	}
	r.mu.Lock()
	u := r.usages[req.CallID().Value()]
	r.mu.Unlock()
	switch {
	case req.IsCancel(), u == nil && !isFirst(req): // sipgo keeps the CANCELs that match.
		reply(req, tx, sip.StatusCallTransactionDoesNotExists)
	case u != nil:
		u.serve(req, tx, msg)
	case req.IsInvite():
		r.onInvite(req, tx, msg)
	case isShortData(msg):
		reply(req, tx, r.onShortData(msg))
	case isRemote(msg):
		r.onRemote(msg.Info())
		reply(req, tx, sip.StatusOK)
	case msg.ReportInterval() != 0:
		reply(req, tx, sip.StatusOK)
		r.Configurations.add(msg)
	default:
		reply(req, tx, sip.StatusOK)
		r.Messages.add(msg)
	}
}

func (r *Radio) addUsage(callID string, u usage) {
	r.mu.Lock()
	r.usages[callID] = u
	r.mu.Unlock()
	if r.ctx.Err() != nil {
		u.end(ErrClosed)
	}
}

func (r *Radio) removeUsage(callID string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.usages, callID)
}

func parseURI(text string) (uri sip.Uri, err error) {
	if err := sip.ParseUri(text, &uri); err != nil {
		return uri, fmt.Errorf("%q is no SIP URI: %w", text, err)
	}
	return uri, nil
}
