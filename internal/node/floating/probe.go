package floating

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"holdfast/internal/auth/secret"
)

// The probe is sent probeTries times, probeWait apart, so that one lost datagram does not cost a living node its address.
// One whose answer waits for a commit is sent commitTries times.
const (
	probeTries  = 3
	commitTries = 10
	probeWait   = 100 * time.Millisecond
)

const probeFormat = "OPTIONS sip:%[1]s SIP/2.0\r\n" +
	"Via: SIP/2.0/UDP %[2]s;branch=z9hG4bK%[3]s;rport\r\n" +
	"Max-Forwards: 0\r\n" +
	"From: <sip:holdfast@%[2]s>;tag=probe\r\n" +
	"To: <sip:%[1]s>\r\n" +
	"Call-ID: %[3]s\r\n" +
	"CSeq: 1 OPTIONS\r\n" +
	secret.ProbeHeader + ": %[4]s\r\n" +
	"Content-Type: text/plain\r\n" +
	"Content-Length: %[5]d\r\n\r\n%[6]s"

// probe is one question to a SIP address, from one of our own.
type probe struct {
	from   netip.Addr
	to     netip.AddrPort
	key    []byte
	callID string
	body   string
	tries  int
}

// IsServed reports whether a node of this cluster answers SIP at an address, within 300 ms. It asks from one of our own.
// ARP would prove nothing, since the kernel of a dead process answers that until the address's lease ends.
func IsServed(from netip.Addr, address netip.AddrPort, key []byte) bool {
	p := probe{from: from, to: address, key: key, callID: rand.Text(), tries: probeTries}
	_, proof := secret.Probe(key, p.callID)
	return p.send(func(response []byte) bool { return bytes.Contains(response, []byte(proof)) })
}

// Ask gives a question to the node at a SIP address, and returns its answer. Both travel sealed.
// It gives up after 300 ms, or after a second if the answer needs a commit.
func Ask(from netip.Addr, address netip.AddrPort, key, question []byte, commits bool) (answer []byte, answered bool) {
	p := probe{from: from, to: address, key: key, callID: rand.Text(), tries: probeTries}
	p.body = base64.StdEncoding.EncodeToString(secret.SealQuestion(key, p.callID, question))
	if commits {
		p.tries = commitTries
	}
	p.send(func(response []byte) bool {
		_, rest, _ := bytes.Cut(response, []byte(secret.AnswerHeader+": "))
		value, _, _ := bytes.Cut(rest, []byte("\r\n"))
		sealed, _ := base64.StdEncoding.AppendDecode(nil, value) // What is cut short does not open.
		answer, answered = secret.OpenAnswer(key, p.callID, sealed)
		return answered
	})
	return answer, answered
}

// send reports whether a response has been accepted.
func (p probe) send(accept func(response []byte) bool) bool {
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: p.from.AsSlice()}, net.UDPAddrFromAddrPort(p.to))
	if err != nil {
		return false
	}
	defer conn.Close()
	proof, _ := secret.Probe(p.key, p.callID)
	request := fmt.Appendf(nil, probeFormat, p.to, conn.LocalAddr(), p.callID, proof, len(p.body), p.body)
	for range p.tries {
		_, err = conn.Write(request)
		if err == nil {
			err = awaitResponse(conn, accept)
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) { // An ICMP error says at once that the process is gone.
			break
		}
	}
	return err == nil
}

// awaitResponse reads until a datagram is accepted, or probeWait has passed.
func awaitResponse(conn *net.UDPConn, accept func([]byte) bool) error {
	if err := conn.SetReadDeadline(time.Now().Add(probeWait)); err != nil {
		return err
	}
	for buffer := make([]byte, 1<<16); ; {
		size, err := conn.Read(buffer)
		if err != nil || accept(buffer[:size]) {
			return err
		}
	}
}
