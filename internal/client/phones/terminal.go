package phones

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// Terminal is a phone with a socket or connection of its own, and no transactions: it never retransmits, and reuses its nonce.
// A radio costs more CPU than the server does for the same call, so on shared cores only a Terminal can outrun a cluster.
type Terminal struct {
	net.Conn
	in            *bufio.Reader
	user, address string
	transport     string
	nonce         atomic.Pointer[string]
	login         Login
	count         atomic.Uint32
}

// NewTerminal speaks over conn, whose transport is named as in a Via header. The buffer must hold a datagram, or a line of a stream.
func NewTerminal(conn net.Conn, login Login, transport string, buffer int) *Terminal {
	return &Terminal{
		Conn: conn, in: bufio.NewReaderSize(conn, buffer), login: login,
		user: "sip:" + login.User, address: conn.LocalAddr().String(), transport: transport,
	}
}

// Receive returns a message without its body.
func (t *Terminal) Receive() (Message, error) {
	head := make([]byte, 0, 1024)
	for !bytes.HasSuffix(head, []byte("\r\n\r\n")) {
		line, err := t.in.ReadSlice('\n')
		if err != nil {
			return "", err
		}
		if len(head) == 0 {
			line = bytes.TrimLeft(line, "\r\n")
		}
		head = append(head, line...)
	}
	h := Message(head)
	length, _ := strconv.Atoi(h.Header("Content-Length"))
	_, err := t.in.Discard(length)
	return h, err
}

// Request sends a request. The branch is its Call-ID and the branch's own suffix.
func (t *Terminal) Request(method, target, to, callID, suffix string, cseq int, rest string) error {
	_, err := io.WriteString(t, method+" "+target+" SIP/2.0\r\nVia: SIP/2.0/"+t.transport+" "+t.address+";branch=z9hG4bK"+callID+suffix+
		"\r\nFrom: <"+t.user+">;tag=t\r\nTo: "+to+"\r\nCall-ID: "+callID+"\r\nCSeq: "+strconv.Itoa(cseq)+" "+method+"\r\n"+rest)
	return err
}

// Answer sends a 200. As in Request, rest is the further headers and the body.
func (t *Terminal) Answer(req Message, rest string) error {
	to := req.Header("To")
	if !strings.Contains(to, ";tag=") {
		to += ";tag=t"
	}
	_, err := io.WriteString(t, "SIP/2.0 200 OK\r\nVia: "+req.Header("Via")+"\r\nFrom: "+req.Header("From")+"\r\nTo: "+to+
		"\r\nCall-ID: "+req.Header("Call-ID")+"\r\nCSeq: "+req.Header("CSeq")+"\r\n"+rest)
	return err
}

// NoBody ends a message that has no body.
const NoBody = "Content-Length: 0\r\n\r\n"

// Contact returns that header line.
func (t *Terminal) Contact() string { return "Contact: <sip:t@" + t.address + ">\r\n" }

// WithBody ends a message that has a body.
func WithBody(contentType string, content []byte) string {
	return "Content-Type: " + contentType + "\r\n" + lengthAndBody(string(content))
}

// Authorization uses the nonce of the registration again, with a rising count.
func (t *Terminal) Authorization(method, target string) string {
	login := t.login
	login.Nonce = *t.nonce.Load()
	return "Authorization: " + login.credentials(method, target, t.count.Add(1)) + "\r\n"
}

// Register answers the challenge, and keeps its nonce for later requests.
func (t *Terminal) Register(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = t.SetDeadline(time.Now()) })()
	credentials, registrar := "", "sip:"+t.login.Realm
	for cseq, want := range []int{401, 200} {
		rest := t.Contact() + credentials + NoBody
		if err := t.Request("REGISTER", registrar, "<"+t.user+">", "r", strconv.Itoa(cseq), cseq+1, rest); err != nil {
			return err
		}
		res, err := t.Receive()
		if err != nil {
			return err
		}
		if res.Status() != want {
			return fmt.Errorf("REGISTER got %d %s", res.Status(), res.Header("Warning"))
		}
		if want == 401 {
			t.SetNonce(res.Nonce())
			credentials = t.Authorization("REGISTER", registrar)
		}
	}
	return nil
}

// SetNonce takes the nonce of a new challenge for later requests.
func (t *Terminal) SetNonce(nonce string) { t.nonce.Store(&nonce) }

// Ping sends the keep-alive of RFC 5626 4.4.1 on a connection, and waits for its answer.
func (t *Terminal) Ping(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { t.Close() })()
	if _, err := t.Write([]byte("\r\n\r\n")); err != nil {
		return err
	}
	_, err := t.in.ReadSlice('\n')
	return err
}
