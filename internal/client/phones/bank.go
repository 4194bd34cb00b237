// Package phones has minimal SIP phones, for loads that real clients are too costly to make.
// A [Terminal] is one phone on a connection of its own.
// A [Bank] drives any registrar and proxy alike. All its phones share two sockets, and yet each has
// a loopback address of its own, as a server would see real ones.
package phones

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/net/ipv4"
)

// MaxPhones fit into a bank's prefix.
const MaxPhones = 1<<19 - 2

const socketBuffer = 16 << 20

var (
	loopbackPrefix = netip.MustParsePrefix("127.8.0.0/13")
	// RoutedPrefix has the addresses of a bank that is Routed.
	RoutedPrefix = netip.MustParsePrefix("10.8.0.0/13")
)

// Config describes a bank. Phones are known by number.
type Config struct {
	Phones   int
	Domain   string
	User     func(phone int) string // The user part.
	Password func(phone int) string
	// Servers are taken in turn.
	Servers []netip.AddrPort
	// Voice returns how a phone talks. If it is nil, all send frames of AMR-WB that hold no speech.
	Voice func(phone int) *Voice
	// Routed lets the network reach the phones, so it is for a network namespace of its own. That must have RoutedPrefix as a local route.
	Routed bool
}

// Bank is safe for concurrent use. Each phone has one call at a time, and answers at once.
type Bank struct {
	cfg        Config
	sip, media *socket
	relays     []atomic.Pointer[relay] // By phone: where its last call's media goes.
	serial     atomic.Uint64
	pending    sync.Map // Of chan Message, by Call-ID.
}

type relay struct{ audio, floor *net.UDPAddr }

type socket struct {
	*ipv4.PacketConn
	conn interface {
		net.PacketConn
		syscall.Conn
	}
	port  string
	first int // The address of phone 0.
}

// Open sends nothing yet.
func Open(ctx context.Context, cfg Config) (b *Bank, err error) {
	if cfg.Phones > MaxPhones {
		return nil, errors.New("a bank has at most " + strconv.Itoa(MaxPhones) + " phones")
	}
	b = &Bank{cfg: cfg, relays: make([]atomic.Pointer[relay], cfg.Phones)}
	b.sip, err = openSocket(ctx, cfg.Routed)
	if err != nil {
		return nil, err
	}
	b.media, err = openSocket(ctx, cfg.Routed)
	if err != nil {
		return nil, errors.Join(err, b.sip.Close())
	}
	err = b.sip.SetControlMessage(ipv4.FlagDst, true)
	if err == nil && cfg.Routed {
		err = b.media.leavePoller()
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	go b.serve()
	return b, nil
}

func openSocket(ctx context.Context, routed bool) (*socket, error) {
	prefix, device := loopbackPrefix, "lo"
	if routed {
		prefix, device = RoutedPrefix, ""
	}
	conn, err := (&net.ListenConfig{Control: onDevice(device)}).ListenPacket(ctx, "udp4", ":0")
	if err != nil {
		return nil, err
	}
	udp := conn.(*net.UDPConn)
	first := int(binary.BigEndian.Uint32(prefix.Addr().Next().AsSlice()))
	return &socket{ipv4.NewPacketConn(udp), udp, strconv.Itoa(udp.LocalAddr().(*net.UDPAddr).Port), first}, nil
}

// Close switches the phones off without a word to the server.
func (b *Bank) Close() {
	b.sip.Close()
	b.media.Close()
}

// MediaAddress returns where a phone hears voice.
func (b *Bank) MediaAddress(phone int) netip.AddrPort {
	return netip.AddrPortFrom(b.media.addressOf(phone), b.media.conn.LocalAddr().(*net.UDPAddr).AddrPort().Port())
}

func (s *socket) addressOf(phone int) netip.Addr {
	n := s.first + phone
	return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
}

func (s *socket) phoneAt(ip net.IP) int {
	ip = ip.To4()
	if ip == nil {
		return -1
	}
	return int(binary.BigEndian.Uint32(ip)) - s.first
}

// send ignores errors: to a phone they are lost packets.
func (s *socket) send(phone int, data []byte, to net.Addr) {
	_, _ = s.WriteTo(data, &ipv4.ControlMessage{Src: s.addressOf(phone).AsSlice()}, to)
}
