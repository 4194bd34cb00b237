package phones

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"

	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/voice/protect"
)

const (
	// FrameTime is how much speech a packet holds.
	FrameTime = 20 * time.Millisecond
	// packetSize is RTP with one frame of AMR-WB at 23.85 kbit/s.
	packetSize = headerSize + 61
	headerSize = 12

	tick        = time.Millisecond
	payloadType = 97
	batch       = 256
	// lastPackets is how long the packets that are on their way may take.
	lastPackets = 300 * time.Millisecond
)

// Voice is a phone's codec, and what it says.
type Voice struct {
	PayloadType uint8
	Encoding    string // As in an rtpmap.
	ClockRate   uint32
	// Payloads are sent in turn, again and again.
	Payloads [][]byte
	// Crypto, if it has a key, makes the phone use SRTP.
	Crypto sdes.Crypto
}

var usualVoice = &Voice{PayloadType: payloadType, Encoding: "AMR-WB/16000", ClockRate: 16000, Payloads: [][]byte{Packet(0)[headerSize:]}}

func (b *Bank) voiceOf(phone int) *Voice {
	if b.cfg.Voice == nil {
		return usualVoice
	}
	return b.cfg.Voice(phone)
}

// describe returns SDP from after the port of the m= line.
func (v *Voice) describe() string {
	number := strconv.Itoa(int(v.PayloadType))
	formats := number + "\r\na=rtpmap:" + number + " " + v.Encoding + "\r\n"
	if v.Crypto.Key == "" {
		return " RTP/AVP " + formats
	}
	return " RTP/SAVP " + formats + "a=" + v.Crypto.Text() + "\r\n"
}

// talker makes one phone's packets.
type talker struct {
	*Voice
	plain, encrypted []byte
	srtp             *protect.Sender
}

func (b *Bank) newTalker(phone int) *talker {
	t := &talker{Voice: b.voiceOf(phone), plain: Packet(phone)}
	t.plain[1] = t.PayloadType
	if t.Crypto.Key != "" {
		t.srtp = protect.NewSender(t.Crypto)
	}
	return t
}

func (t *talker) packet(frame int) []byte {
	t.plain = append(t.plain[:headerSize], t.Payloads[frame%len(t.Payloads)]...)
	binary.BigEndian.PutUint16(t.plain[2:], uint16(frame))
	binary.BigEndian.PutUint32(t.plain[4:], uint32(frame)*(t.ClockRate/uint32(time.Second/FrameTime)))
	if t.srtp == nil {
		return t.plain
	}
	t.encrypted, _ = t.srtp.RTP(t.encrypted, t.plain) // The packet is well formed.
	return t.encrypted
}

// Packet returns a phone's first voice packet.
func Packet(phone int) []byte {
	data := make([]byte, packetSize)
	data[0], data[1] = 0x80, payloadType
	binary.BigEndian.PutUint32(data[8:], uint32(phone+1))
	return data
}

// RequestFloor asks for the floor of a phone's call, and waits for no answer.
func (b *Bank) RequestFloor(phone int) {
	request := floormsg.Message{Type: floormsg.Request, SSRC: uint32(phone + 1)}
	message := b.messageFrom(phone, b.relays[phone].Load().floor)
	message.Buffers[0] = request.Append(nil)
	_, _ = b.media.WriteBatch([]ipv4.Message{message}, 0) // To a phone, an error is a lost packet.
}

func (b *Bank) messageFrom(phone int, to *net.UDPAddr) ipv4.Message {
	return ipv4.Message{Buffers: make([][]byte, 1), Addr: to, OOB: (&ipv4.ControlMessage{Src: b.media.addressOf(phone).AsSlice()}).Marshal()}
}

// Talk has each of the phones send so many frames, their phases spread evenly. It returns how many
// voice packets the whole bank has heard. It polls, so that no server pays for waking a listener.
func (b *Bank) Talk(ctx context.Context, talkers []int, frames int) (heard int, _ error) {
	packets, sources := make([]ipv4.Message, len(talkers)), make([]*talker, len(talkers))
	for i, phone := range talkers {
		sources[i] = b.newTalker(phone)
		packets[i] = b.messageFrom(phone, b.relays[phone].Load().audio)
	}
	inbox := make([]ipv4.Message, batch)
	for i := range inbox {
		inbox[i].Buffers = [][]byte{make([]byte, 256)}
	}
	start, length := time.Now(), time.Duration(frames)*FrameTime
	for sent := 0; time.Since(start) < length+lastPackets; time.Sleep(tick) {
		due := min(int(time.Since(start)*time.Duration(len(talkers))/FrameTime), frames*len(talkers))
		for sent < due {
			frame, first := sent/len(talkers), sent%len(talkers)
			next := packets[first:min(len(talkers), first+due-sent)]
			for i, p := range next {
				p.Buffers[0] = sources[first+i].packet(frame)
			}
			n, err := b.media.WriteBatch(next, 0)
			err = errors.Join(err, context.Cause(ctx))
			if err != nil {
				return heard, err
			}
			sent += n
		}
		heard += b.receiveVoice(inbox)
	}
	return heard, context.Cause(ctx)
}

// receiveVoice empties the socket, and returns how many voice packets were in it.
func (b *Bank) receiveVoice(inbox []ipv4.Message) (heard int) {
	for {
		// x/net would wait for an empty socket, so the waiting is ruled out first.
		if !b.media.readable() {
			return heard
		}
		n, _ := b.media.ReadBatch(inbox, syscall.MSG_DONTWAIT)
		for _, m := range inbox[:max(n, 0)] {
			if isRTCP := m.Buffers[0][1] >= 192 && m.Buffers[0][1] <= 223; m.N > headerSize && !isRTCP { // RFC 5761 4
				heard++
			}
		}
		if n < len(inbox) {
			return heard
		}
	}
}

func (s *socket) readable() (has bool) {
	if raw, err := s.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // It fails only once the socket is closed.
			_, _, err := syscall.Recvfrom(int(fd), nil, syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
			has = err == nil
		})
	}
	return has
}
