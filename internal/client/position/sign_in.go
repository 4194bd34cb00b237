package position

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"
	"github.com/google/uuid"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

const (
	signInTimeout = 5 * time.Second
	// keepAlive keeps the way open through a firewall between the nodes, which sees each call as going out from here.
	keepAlive = 10 * time.Second
	// maxListedGroups bounds the groups that a page is told of.
	maxListedGroups = 1000
	// preemptive is the floor priority from which a request takes the floor from a lower talker.
	preemptive = 200
)

// browserCodecs are those that browsers have (RFC 7874 3, and G.722 in practice), the best first.
var browserCodecs = []payload.Codec{payload.Opus, payload.PCMU, payload.PCMA, payload.G722}

// finalError is a refusal that any node would give.
type finalError struct{ error }

// signIn reads the first request, and registers as its user. If that fails, it says why, and closes the socket.
func (p *position) signIn() (ok bool) {
	defer p.gateway.beginSignIn(p)()
	ctx, cancel := context.WithTimeout(p.ctx, signInTimeout)
	defer cancel()
	var r request
	if wsjson.Read(ctx, p.socket, &r) != nil {
		_ = p.socket.CloseNow() // It may be closed already.
		return false
	}
	narrowband, err := p.register(ctx, r)
	if err == nil && !take(p.gateway.positions) {
		err = fmt.Errorf("this node has %d positions", maxPositions)
	}
	if err != nil {
		_, final := errors.AsType[finalError](err)
		p.send(reply{Type: "reply", ID: r.ID, Error: explain(err), Final: final})
		if p.radio != nil {
			p.end(err)
			p.closeRadio()
		}
		_ = p.socket.Close(websocket.StatusPolicyViolation, "") // The page may have gone.
		return false
	}
	for _, c := range p.calls() {
		go p.reclaim(c)
	}
	p.answer(r, p.profile(narrowband), nil)
	p.changed.Raise()
	return true
}

func (p *position) register(ctx context.Context, r request) (narrowband string, _ error) {
	system := p.gateway.cfg.Directory.System()
	if system == nil {
		return "", errors.New("this node has no directory yet")
	}
	user, err := uri.Within(system.Domain, r.User)
	if err != nil {
		return "", finalError{err}
	}
	instance, err := uuid.Parse(r.Instance)
	if err != nil || r.Type != "sign-in" || len(r.Resume) > maxLines {
		return "", finalError{errors.New("the first request must be a sign-in, with a UUID as its instance")}
	}
	p.codec, narrowband = p.chooseCodec(system)
	if p.codec.Name == "" {
		return "", finalError{errors.New("the setting codecs allows none that a browser has: add Opus, PCMU, PCMA or G.722")}
	}
	if err := p.openRadio(system, user, r.Password, instance); err != nil {
		return "", err
	}
	// The core sends a device's calls to wherever it registers, so their dialogs must be here first.
	for _, resumed := range r.Resume {
		p.resume(resumed)
	}
	err = p.radio.Register(ctx)
	if isRefusedForGood(err) {
		return "", finalError{explainSignIn(err)}
	}
	return narrowband, err
}

func isRefusedForGood(err error) bool { return radio.StatusOf(err)/100 == 4 }

func explainSignIn(err error) error {
	if refusal, _ := errors.AsType[*radio.Refusal](err); len(refusal.Warnings()) == 0 {
		return errors.New("the user or the password is wrong")
	}
	return err
}

func (p *position) openRadio(system *model.System, user, password string, instance uuid.UUID) error {
	cfg := &p.gateway.cfg
	conn, err := cfg.Node.ConnectSIP(p.browser)
	if err != nil {
		return err
	}
	record := cfg.Directory.User(user) // An unknown user gets the core's usual answer to a wrong password.
	p.radio, err = radio.New(radio.Config{
		User: user, PublicIdentity: record.GetPublicIdentity(), Password: password, SHA256: !acceptsMD5(system, record),
		Service: system.ServiceIdentity, Instance: instance.URN(),
		Nodes: []netip.AddrPort{cfg.SIP}, Address: cfg.SIP.Addr(), Conn: conn, OnDisconnect: func() { p.end(errDisconnected) },
		MediaAddress: cfg.Node.BoundAddress, KeepAlive: keepAlive, Codec: p.codec, RTCPMux: true, Queueing: true,
		SRTP: sdes.AES128CM80, NeedsSRTP: p.needsSRTP, OnVoice: p.hear,
	})
	if err != nil {
		conn.Close()
	}
	return err
}

var errDisconnected = errors.New("the node has closed the position's SIP connection")

func acceptsMD5(system *model.System, user *model.User) bool {
	hasMD5 := len(user.GetCredentials()) == 0 || len(user.Credentials[0].Md5) > 0
	return hasMD5 && (len(system.DigestAlgorithms) == 0 || slices.Contains(system.DigestAlgorithms, "MD5"))
}

// needsSRTP is for the hop between this node and the call's. The browser's own hop is always encrypted.
func (p *position) needsSRTP(group string) bool {
	d := p.gateway.cfg.Directory
	return cmp.Or(d.Group(group).GetMediaEncryption(), d.System().MediaEncryption) == model.MediaEncryption_ENCRYPTION_REQUIRED
}

// chooseCodec prefers a codec that the node can convert, since the position then suits groups of any codec.
func (p *position) chooseCodec(system *model.System) (_ radio.Codec, narrowband string) {
	node := p.gateway.cfg.Node
	allowed := slices.DeleteFunc(slices.Clone(browserCodecs), func(c payload.Codec) bool {
		return !slices.ContainsFunc(system.Codecs, func(name string) bool { return payload.Named(name) == c })
	})
	if len(allowed) == 0 {
		return radio.Codec{}, ""
	}
	chosen := allowed[max(0, slices.IndexFunc(allowed, func(c payload.Codec) bool { return c.IsG711() || node.WhyNotTranscoded(c) == "" }))]
	if chosen != payload.Opus {
		narrowband = cmp.Or(node.WhyNotTranscoded(payload.Opus), "the setting codecs leaves Opus out")
	}
	return radio.Codecs[slices.IndexFunc(radio.Codecs, func(c radio.Codec) bool { return payload.Named(c.Name) == chosen })], narrowband
}

func (p *position) profile(narrowband string) profile {
	cfg, user := &p.gateway.cfg, p.radio.User()
	groups, chosen := []groupProfile{}, cfg.Directory.Affiliation(user)
	memberships := cfg.Directory.Memberships(user)
	for _, id := range memberships[:min(len(memberships), maxListedGroups)] {
		record := cfg.Directory.Group(id)
		group := groupProfile{named: p.name(id), Affiliated: record.Affiliates(user, chosen)}
		for _, s := range record.GetStatuses() {
			group.Statuses = append(group.Statuses, status{s.Id, record.StatusLabelFrom(user, uint16(s.Id))})
		}
		groups = append(groups, group)
	}
	voice := netip.AddrPortFrom(cmp.Or(cfg.Advertised, cfg.Address.Addr()), cfg.Address.Port())
	return profile{
		Node: cfg.Name, Domain: cfg.Directory.System().Domain, User: p.name(user), Groups: groups, URLs: cfg.Node.URLs(),
		Preempts: cfg.Directory.Role(user).GetFloorPriority() >= preemptive, Now: time.Now().UnixMilli(),
		Voice: voice.String(), Codec: p.codec.Name, Narrowband: narrowband,
	}
}

// name is only for an ID that the core has given this radio. Otherwise a page could read the directory by guessing.
func (p *position) name(id string) named {
	d := p.gateway.cfg.Directory
	return named{id, cmp.Or(d.User(id).GetName(), d.Group(id).GetName())}
}

// identity reads an ID as people type it.
func (p *position) identity(text string) (string, error) {
	return uri.Within(p.gateway.cfg.Directory.System().Domain, text)
}

var statusCauses = map[int]string{
	403: "it is not allowed", 404: "there is no such user or group", 408: "there was no answer", 480: "nobody could be reached",
	486: "the other party is busy", 487: "the call was given up", 603: "the call was declined",
}

// explain words an error for a dispatcher.
func explain(err error) string {
	refusal, isRefusal := errors.AsType[*radio.Refusal](err)
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return "the cluster did not answer in time"
	case !isRefusal:
		return err.Error()
	}
	var causes []string
	for _, warning := range refusal.Warnings() {
		if code, text, _ := strings.Cut(warning, " "); strings.Trim(code, "0123456789") == "" {
			warning = text
		}
		causes = append(causes, warning)
	}
	return fmt.Sprintf("%s (%d)", cmp.Or(strings.Join(causes, "; "), statusCauses[refusal.Status], "it was refused"), refusal.Status)
}
