package main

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

	"holdfast/internal/client/phones"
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

// hear returns a message without its body.
func (t *terminal) hear() (phones.Message, error) {
	var head []byte
	for !bytes.HasSuffix(head, []byte("\r\n\r\n")) {
		line, err := t.in.ReadSlice('\n')
		if err != nil {
			return "", err
		}
		head = bytes.TrimLeft(append(head, line...), "\r\n")
	}
	h := phones.Message(head)
	length, _ := strconv.Atoi(h.Header("Content-Length"))
	_, err := t.in.Discard(length)
	return h, err
}

// request sends a request. The branch is its Call-ID and the branch's own suffix.
func (t *terminal) request(method, target, to, callID, suffix string, cseq int, rest string) error {
	_, err := io.WriteString(t, method+" "+target+" SIP/2.0\r\nVia: SIP/2.0/"+t.transport+" "+t.address+";branch=z9hG4bK"+callID+suffix+
		"\r\nFrom: <"+t.user+">;tag=t\r\nTo: "+to+"\r\nCall-ID: "+callID+"\r\nCSeq: "+strconv.Itoa(cseq)+" "+method+"\r\n"+rest)
	return err
}

func (t *terminal) answer(req phones.Message, rest string) error {
	to := req.Header("To")
	if !strings.Contains(to, ";tag=") {
		to += ";tag=t"
	}
	_, err := io.WriteString(t, "SIP/2.0 200 OK\r\nVia: "+req.Header("Via")+"\r\nFrom: "+req.Header("From")+"\r\nTo: "+to+
		"\r\nCall-ID: "+req.Header("Call-ID")+"\r\nCSeq: "+req.Header("CSeq")+"\r\n"+rest)
	return err
}

const noBody = "Content-Length: 0\r\n\r\n"

func (t *terminal) contact() string { return "Contact: <sip:t@" + t.address + ">\r\n" }

func withBody(contentType string, content []byte) string {
	return "Content-Type: " + contentType + "\r\nContent-Length: " + strconv.Itoa(len(content)) + "\r\n\r\n" + string(content)
}

// credentials uses the nonce of the registration again, with a rising count.
func (t *terminal) credentials(method, target string) string {
	login := phones.Login{User: strings.TrimPrefix(t.user, "sip:"), Realm: testbed.Domain, Password: testbed.Password(t.user), Nonce: *t.nonce.Load()}
	return "Authorization: " + login.Credentials(method, target, t.count.Add(1)) + "\r\n"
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
		if res.Status() != want {
			return fmt.Errorf("REGISTER got %d %s", res.Status(), res.Header("Warning"))
		}
		if want == 401 {
			t.nonce.Store(new(res.Nonce()))
			credentials = t.credentials("REGISTER", registrar)
		}
	}
	return nil
}
