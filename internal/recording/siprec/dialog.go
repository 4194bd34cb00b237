package siprec

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/codec/payload"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/codec/sdp"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// byeTimeout keeps a recorder that is silent from holding up a node that stops.
const byeTimeout = 500 * time.Millisecond

var errGlare = errors.New("its request crossed ours")

// dialog is one recording session of RFC 7866. Its own requests are made one at a time, by the session's goroutine.
type dialog struct {
	recorder *recorder
	conn     *connection
	callID   string
	from, to string
	target   string
	routes   string // It is written under the connection's lock.
	cseq     uint32
	// canUpdate says that the recorder takes UPDATE. Otherwise metadata goes by re-INVITE.
	isEstablished, canUpdate bool
	offer                    []byte
	senders                  [streamCount]*sender

	hungUp        chan struct{}
	hangUp        func()
	wantsSnapshot wake.Signal
}

func newDialog(r *recorder, c *connection, sockets [streamCount]*net.UDPConn) *dialog {
	d := &dialog{
		recorder: r, conn: c, callID: rand.Text(), from: "<" + c.identity + ">;tag=" + rand.Text(), to: "<" + c.target() + ">",
		target: c.target(), hungUp: make(chan struct{}), wantsSnapshot: wake.NewSignal(),
	}
	d.hangUp = sync.OnceFunc(func() { close(d.hungUp) })
	family := "IP4"
	if c.local.Addr().Is6() {
		family = "IP6"
	}
	d.offer = fmt.Appendf(nil, "v=0\r\no=- %d 1 IN %s %s\r\ns=-\r\nc=IN %[2]s %[3]s\r\nt=0 0\r\n", mathrand.Uint32(), family, c.local.Addr())
	for i, socket := range sockets {
		var key sdes.Crypto
		profile, keying := "RTP/AVP", ""
		if r.Srtp {
			secret := make([]byte, sdes.AES128CM80.KeySize())
			rand.Read(secret)
			key = sdes.Crypto{Tag: 1, Suite: sdes.AES128CM80, Key: string(secret)}
			profile, keying = "RTP/SAVP", "a="+key.Text()+"\r\n"
		}
		d.senders[i] = newSender(socket, key)
		d.offer = fmt.Appendf(d.offer, "m=audio %d %s 0 8\r\na=rtpmap:0 PCMU/8000\r\na=rtpmap:8 PCMA/8000\r\na=ptime:20\r\n%sa=sendonly\r\n"+
			"a=label:%d\r\n", portOf(socket), profile, keying, i+1)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dialogs[d.callID] = d
	return d
}

func (d *dialog) head(method sip.RequestMethod) string {
	return fmt.Sprintf("%sFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %s\r\n", d.routes, d.from, d.to, d.callID, d.cseq, method)
}

// exchange sends the SDP with every document, since that names its labels (RFC 7866 9.1).
func (d *dialog) exchange(ctx context.Context, method sip.RequestMethod, doc document) (*sip.Response, error) {
	d.cseq++
	boundary, branch := rand.Text(), newBranch()
	body := fmt.Appendf(nil, "--%s\r\nContent-Type: application/sdp\r\n\r\n%s\r\n--%[1]s\r\nContent-Type: application/rs-metadata+xml\r\n"+
		"Content-Disposition: recording-session\r\n\r\n%[3]s\r\n--%[1]s--\r\n", boundary, d.offer, doc.encode())
	head := d.head(method) + d.conn.contact() + allowed + "Require: siprec\r\nContent-Type: multipart/mixed;boundary=" + boundary + "\r\n"
	res, err := d.conn.request(ctx, request{method, d.target, branch, head, body})
	switch {
	case err != nil && method == sip.INVITE:
		d.conn.send(request{method: sip.CANCEL, target: d.target, branch: branch, head: d.head(sip.CANCEL)})
		return nil, err
	case err != nil:
		return nil, err
	case res.StatusCode == 491:
		return nil, errGlare
	case !res.IsSuccess():
		return nil, fmt.Errorf("it answered %d to %s", res.StatusCode, method)
	}
	return res, nil
}

func (d *dialog) invite(ctx context.Context, doc document) error {
	res, err := d.exchange(ctx, sip.INVITE, doc)
	if err != nil {
		return err
	}
	d.isEstablished, d.to = true, res.To().Value()
	d.conn.mu.Lock()
	d.target, d.routes = d.conn.routeOf(res)
	d.conn.mu.Unlock()
	allowsUpdate := func(h sip.Header) bool { return strings.Contains(h.Value(), string(sip.UPDATE)) }
	d.canUpdate = !d.recorder.Reinvite && slices.ContainsFunc(res.GetHeaders("Allow"), allowsUpdate)
	return d.takeSDP(res.Body())
}

func (d *dialog) update(ctx context.Context, doc document) error {
	method := sip.INVITE
	if d.canUpdate {
		method = sip.UPDATE
	}
	res, err := d.exchange(ctx, method, doc)
	if err != nil || len(res.Body()) == 0 {
		return err
	}
	return d.takeSDP(res.Body())
}

// takeSDP finds the SDP in a body that may be multipart. A stream that the recorder has made inactive is paused (RFC 7866 7.1.1.1).
func (d *dialog) takeSDP(body []byte) error {
	_, text, _ := bytes.Cut(body, []byte("v=0"))
	text, _, _ = bytes.Cut(text, []byte("\n--"))
	media, err := sdp.Parse(append([]byte("v=0"), text...))
	if err != nil {
		return fmt.Errorf("its SDP cannot be read: %w", err)
	}
	if media.Audio == nil || len(media.OtherAudio) == 0 {
		return errors.New("it does not take both streams")
	}
	for i, audio := range [...]*model.Audio{media.Audio, media.OtherAudio[0].Audio} {
		isG711 := func(f *model.Format) bool { return payload.Named(f.Name).IsG711() }
		format := slices.IndexFunc(audio.Formats, isG711)
		host, err := netip.ParseAddr(audio.Address)
		switch {
		case format < 0:
			return errors.New("it takes neither PCMU nor PCMA")
		case err != nil || host.IsMulticast():
			return errors.New("its SDP does not name one host by its IP address")
		case audio.Secure() != d.recorder.Srtp:
			return errors.New("its answer does not have the profile of our offer")
		}
		f := audio.Formats[format]
		to := &destination{netip.AddrPortFrom(host, uint16(audio.Port)), uint8(f.PayloadType), payload.Named(f.Name) == payload.PCMA}
		if audio.Direction == model.Direction_INACTIVE || host.IsUnspecified() {
			to = nil
		}
		d.senders[i].to.Store(to)
	}
	return nil
}

// serve answers a request of the recorder's. It belongs to the connection's reader.
func (d *dialog) serve(req *sip.Request) {
	hasSDP := bytes.Contains(req.Body(), []byte("m=audio"))
	switch {
	case req.Method == sip.BYE:
		d.conn.respond(req, 200, "OK", nil)
		d.hangUp()
	case req.Method != sip.INVITE && req.Method != sip.UPDATE:
		d.conn.respond(req, 405, "Method Not Allowed", nil)
	case hasSDP && d.takeSDP(req.Body()) != nil:
		d.conn.respond(req, 488, "Not Acceptable Here", nil)
	case hasSDP || req.Method == sip.INVITE:
		d.conn.respond(req, 200, "OK", d.offer)
	default:
		d.conn.respond(req, 200, "OK", nil)
	}
	if bytes.Contains(req.Body(), []byte("requestsnapshot")) { // RFC 7866 9.2
		d.wantsSnapshot.Raise()
	}
}

// end sends a BYE, if there is a dialog left to end.
func (d *dialog) end() {
	select {
	case <-d.hungUp:
	default:
		if d.isEstablished {
			ctx, cancel := context.WithTimeout(context.Background(), byeTimeout)
			defer cancel()
			d.cseq++
			_, _ = d.conn.request(ctx, request{method: sip.BYE, target: d.target, branch: newBranch(), head: d.head(sip.BYE)}) // It is over anyway.
		}
	}
	d.conn.mu.Lock()
	defer d.conn.mu.Unlock()
	delete(d.conn.dialogs, d.callID)
}
