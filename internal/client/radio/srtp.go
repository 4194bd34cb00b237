package radio

import (
	"crypto/rand"
	"encoding/binary"
	"sync"

	"holdfast/internal/codec/sdes"
	"holdfast/internal/model"
	"holdfast/internal/voice/protect"
)

// srtpSession is a call's SRTP, with keys by SDES (RFC 4568). With no suite, it passes everything unchanged.
type srtpSession struct {
	mu       sync.Mutex
	keys     sdes.Keys
	sender   *protect.Sender
	receiver *protect.Receiver
	// sequence numbers voice and keep-alives alike, since no two packets may share an index.
	sequence uint16
	// isOptional says that it follows the server's SDP, and isOff that it has no keys for that reason.
	isOptional, isOff bool
}

func (s *srtpSession) init(suite sdes.Suite) {
	if suite == 0 {
		return
	}
	key := make([]byte, suite.KeySize())
	rand.Read(key)
	s.keys.Ours = sdes.Crypto{Tag: 1, Suite: suite, Key: string(key)}
	s.sender, s.receiver = protect.NewSender(s.keys.Ours), protect.NewReceiver(sdes.Crypto{})
}

func (s *srtpSession) describe(audio *model.Audio) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sender != nil && !s.isOff {
		audio.Profile, audio.Keying = "RTP/SAVP", []string{s.keys.Ours.Text()}
	}
}

// keyIn returns the key of a suite in the server's offer or answer, or the zero value.
func keyIn(audio *model.Audio, suite sdes.Suite) sdes.Crypto {
	for _, attribute := range audio.GetKeying() {
		if c, err := sdes.Parse(attribute); err == nil && c.Suite == suite {
			return c
		}
	}
	return sdes.Crypto{}
}

func (s *srtpSession) apply(audio *model.Audio) {
	s.mu.Lock()
	defer s.mu.Unlock()
	theirs := keyIn(audio, s.keys.Ours.Suite)
	s.isOff = s.isOptional && theirs.Key == ""
	if theirs.Key != "" && theirs != s.keys.Theirs {
		s.keys.Theirs, s.keys.Ours.Tag, s.receiver = theirs, theirs.Tag, protect.NewReceiver(theirs)
	}
}

// protect returns a packet as it is sent. Floor messages are never encrypted.
func (s *srtpSession) protect(channel Channel, packet []byte) []byte {
	if s.sender == nil || channel == FloorControl {
		return packet
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isOff {
		return packet
	}
	encrypt := s.sender.RTCP
	if channel == RTP {
		s.sequence++
		binary.BigEndian.PutUint16(packet[2:], s.sequence)
		encrypt = s.sender.RTP
	}
	encrypted, _ := encrypt(nil, packet) // Our own packets are well formed.
	return encrypted
}

// unprotect returns an RTP packet in the clear, or nil if it is not authentic.
func (s *srtpSession) unprotect(packet []byte) []byte {
	if s.sender == nil {
		return packet
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isOff {
		return packet
	}
	plain, _ := s.receiver.RTP(nil, packet)
	return plain
}
