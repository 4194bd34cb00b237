package floating

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"holdfast/internal/auth/secret"
)

// The probe is sent probeTries times, probeWait apart, so that one lost datagram does not cost a living node its address.
const (
	probeTries = 3
	probeWait  = 100 * time.Millisecond
)

const probeFormat = "OPTIONS sip:%[1]s SIP/2.0\r\n" +
	"Via: SIP/2.0/UDP %[2]s;branch=z9hG4bK%[3]s;rport\r\n" +
	"Max-Forwards: 0\r\n" +
	"From: <sip:holdfast@%[2]s>;tag=probe\r\n" +
	"To: <sip:%[1]s>\r\n" +
	"Call-ID: %[3]s\r\n" +
	"CSeq: 1 OPTIONS\r\n" +
	secret.ProbeHeader + ": %[4]s\r\n" +
	"Content-Length: 0\r\n\r\n"

// IsServed reports whether a node of this cluster answers SIP at an address, within 300 ms. It asks from one of our own.
// ARP would prove nothing, since the kernel of a dead process answers that until the address's lease ends.
func IsServed(from netip.Addr, address netip.AddrPort, key []byte) bool {
	return ask(from, address, key, rand.Text())
}

// AnyCanStandIn reports whether a node at one of these addresses says, within 300 ms, that it would take an address that we gave up.
func AnyCanStandIn(from netip.Addr, nodes []netip.AddrPort, key []byte) bool {
	answers := make(chan bool, len(nodes))
	for _, address := range nodes {
		go func() { answers <- ask(from, address, key, secret.StandInProbe+rand.Text()) }()
	}
	for range nodes {
		if <-answers {
			return true
		}
	}
	return false
}

func ask(from netip.Addr, address netip.AddrPort, key []byte, callID string) bool {
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: from.AsSlice()}, net.UDPAddrFromAddrPort(address))
	if err != nil {
		return false
	}
	defer conn.Close()
	question, answer := secret.Probe(key, callID)
	request := fmt.Appendf(nil, probeFormat, address, conn.LocalAddr(), callID, question)
	for range probeTries {
		_, err = conn.Write(request)
		if err == nil {
			err = awaitText(conn, answer)
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) { // An ICMP error says at once that the process is gone.
			break
		}
	}
	return err == nil
}

// awaitText reads until a datagram has the text, or probeWait has passed.
func awaitText(conn *net.UDPConn, text string) error {
	if err := conn.SetReadDeadline(time.Now().Add(probeWait)); err != nil {
		return err
	}
	for buffer := make([]byte, 2048); ; {
		size, err := conn.Read(buffer)
		if err != nil || bytes.Contains(buffer[:size], []byte(text)) {
			return err
		}
	}
}
