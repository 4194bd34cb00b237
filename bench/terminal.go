package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/md5"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"holdfast/internal/testbed"
)

// terminal is the least that can register and make calls. A radio costs more CPU than the
// server does for the same call, so on shared cores only this can outrun a cluster. It never retransmits.
type terminal struct {
	net.Conn
	in            *bufio.Reader
	user, address string
	transport     string
	nonce         atomic.Pointer[string]
	count         atomic.Uint32
}

func newTerminal(conn net.Conn, user int, transport string, buffer int) *terminal {
	return &terminal{Conn: conn, in: bufio.NewReaderSize(conn, buffer), user: userID(user), address: conn.LocalAddr().String(), transport: transport}
}

// heard is the start line and headers of a message, as the server spells them.
type heard string

func (h heard) header(name string) string {
	_, rest, _ := strings.Cut(string(h), "\r\n"+name+": ")
	value, _, _ := strings.Cut(rest, "\r\n")
	return value
}

// status is 0 for a request.
func (h heard) status() int {
	rest, _ := strings.CutPrefix(string(h), "SIP/2.0 ")
	status, _ := strconv.Atoi(rest[:3])
	return status
}

func (t *terminal) hear() (heard, error) {
	var head []byte
	for !bytes.HasSuffix(head, []byte("\r\n\r\n")) {
		line, err := t.in.ReadSlice('\n')
		if err != nil {
			return "", err
		}
		head = bytes.TrimLeft(append(head, line...), "\r\n")
	}
	h := heard(head)
	length, _ := strconv.Atoi(h.header("Content-Length"))
	_, err := t.in.Discard(length)
	return h, err
}

// request sends a request. The branch is its Call-ID and the branch's own suffix.
func (t *terminal) request(method, target, to, callID, suffix string, cseq int, rest string) error {
	_, err := io.WriteString(t, method+" "+target+" SIP/2.0\r\nVia: SIP/2.0/"+t.transport+" "+t.address+";branch=z9hG4bK"+callID+suffix+
		"\r\nFrom: <"+t.user+">;tag=t\r\nTo: "+to+"\r\nCall-ID: "+callID+"\r\nCSeq: "+strconv.Itoa(cseq)+" "+method+"\r\n"+rest)
	return err
}

func (t *terminal) answer(req heard, rest string) error {
	to := req.header("To")
	if !strings.Contains(to, ";tag=") {
		to += ";tag=t"
	}
	_, err := io.WriteString(t, "SIP/2.0 200 OK\r\nVia: "+req.header("Via")+"\r\nFrom: "+req.header("From")+"\r\nTo: "+to+
		"\r\nCall-ID: "+req.header("Call-ID")+"\r\nCSeq: "+req.header("CSeq")+"\r\n"+rest)
	return err
}

const noBody = "Content-Length: 0\r\n\r\n"

func (t *terminal) contact() string { return "Contact: <sip:t@" + t.address + ">\r\n" }

func withBody(contentType string, content []byte) string {
	return "Content-Type: " + contentType + "\r\nContent-Length: " + strconv.Itoa(len(content)) + "\r\n\r\n" + string(content)
}

// credentials uses the nonce of the registration again, with a rising count.
func (t *terminal) credentials(method, target string) string {
	hash := func(parts ...string) string { return fmt.Sprintf("%x", md5.Sum([]byte(strings.Join(parts, ":")))) }
	name, nonce, count := strings.TrimPrefix(t.user, "sip:"), *t.nonce.Load(), fmt.Sprintf("%08x", t.count.Add(1))
	proof := hash(hash(name, testbed.Domain, testbed.Password(t.user)), nonce, count, "c", "auth", hash(method, target))
	return fmt.Sprintf(`Authorization: Digest username="%s", realm="%s", nonce="%s", uri="%s", qop=auth, nc=%s, cnonce="c", response="%s"`+"\r\n",
		name, testbed.Domain, nonce, target, count, proof)
}

func (t *terminal) learn(challenge string) {
	_, rest, _ := strings.Cut(challenge, `nonce="`)
	nonce, _, _ := strings.Cut(rest, `"`)
	t.nonce.Store(&nonce)
}

func (t *terminal) register(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = t.SetDeadline(time.Now()) })()
	credentials, registrar := "", "sip:"+testbed.Domain
	for cseq, want := range []int{401, 200} {
		if err := t.request("REGISTER", registrar, "<"+t.user+">", "r", strconv.Itoa(cseq), cseq+1, t.contact()+credentials+noBody); err != nil {
			return err
		}
		res, err := t.hear()
		if err != nil {
			return err
		}
		if res.status() != want {
			return fmt.Errorf("REGISTER got %d %s", res.status(), res.header("Warning"))
		}
		if want == 401 {
			t.learn(res.header("WWW-Authenticate"))
			credentials = t.credentials("REGISTER", registrar)
		}
	}
	return nil
}
