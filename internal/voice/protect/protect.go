// Package protect is SRTP and SRTCP (RFC 3711, RFC 7714) for one direction of one leg, with keys from SDES.
// Nothing in it is safe for concurrent use.
package protect

import (
	"encoding/binary"
	"errors"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"

	"holdfast/internal/codec/sdes"
)

const (
	// Overhead is the most that protection adds to a packet: a tag, SRTCP's index and an MKI.
	Overhead = 16 + 4 + 8

	replayWindow = 128 // Packets.
	// maxSources bounds the state that a peer can make us keep by changing its SSRC.
	maxSources = 32
	// maxRollovers is about 15 days of speech at 50 packets a second.
	maxRollovers = 1024
	// trialsPerPacket finds the rollover counter of a call of six hours with its first packet.
	trialsPerPacket = 16
	rtpHeaderSize   = 12
)

var profiles = map[sdes.Suite]srtp.ProtectionProfile{
	sdes.AES128CM80: srtp.ProtectionProfileAes128CmHmacSha1_80, sdes.AES128CM32: srtp.ProtectionProfileAes128CmHmacSha1_32,
	sdes.AES256CM80: srtp.ProtectionProfileAes256CmHmacSha1_80, sdes.AES256CM32: srtp.ProtectionProfileAes256CmHmacSha1_32,
	sdes.AES128GCM: srtp.ProtectionProfileAeadAes128Gcm, sdes.AES256GCM: srtp.ProtectionProfileAeadAes256Gcm,
}

var errNoKey = errors.New("the leg has no SRTP key")

// context is pion's, or nil if there is no key. Then every packet fails, so none goes out in the clear.
type context struct {
	*srtp.Context
	sources map[uint32]bool
}

func newContext(c sdes.Crypto, options ...srtp.ContextOption) context {
	if c.Key == "" {
		return context{}
	}
	key, salt := c.Master()
	if c.MKI != "" {
		options = append(options, srtp.MasterKeyIndicator([]byte(c.MKI)))
	}
	created, _ := srtp.CreateContext(key, salt, profiles[c.Suite], options...) // sdes.Parse has checked all that can fail.
	return context{created, map[uint32]bool{}}
}

// Sender encrypts. Its user must never repeat an SSRC and a sequence number under one key, in any process.
type Sender struct {
	context context
	header  rtp.Header
}

// NewSender returns a Sender for a key of ours.
func NewSender(c sdes.Crypto) *Sender { return &Sender{context: newContext(c)} }

// RTP encrypts a packet into the memory of dst.
func (s *Sender) RTP(dst, packet []byte) ([]byte, error) {
	if s.context.Context == nil {
		return nil, errNoKey
	}
	return s.context.EncryptRTP(dst, packet, &s.header)
}

// RTCP encrypts a compound packet into the memory of dst.
func (s *Sender) RTCP(dst, packet []byte) ([]byte, error) {
	if s.context.Context == nil {
		return nil, errNoKey
	}
	return s.context.EncryptRTCP(dst, packet, &rtcp.Header{})
}

// Receiver authenticates and decrypts, and refuses a packet that it has seen before.
type Receiver struct {
	crypto         sdes.Crypto
	context, trial context
	header         rtp.Header
	tried          uint32 // How far the search for a rollover counter has come.
}

// NewReceiver returns a Receiver for a peer's key.
func NewReceiver(c sdes.Crypto) *Receiver {
	r := &Receiver{crypto: c}
	r.reset()
	return r
}

func (r *Receiver) reset() {
	r.context = newContext(r.crypto, srtp.SRTPReplayProtection(replayWindow), srtp.SRTCPReplayProtection(replayWindow))
}

// RTP decrypts a packet into the memory of dst, which must not overlap it.
func (r *Receiver) RTP(dst, packet []byte) ([]byte, error) {
	if r.context.Context == nil {
		return nil, errNoKey
	}
	plain, err := r.context.DecryptRTP(dst, packet, &r.header)
	if err == nil {
		r.noteSource(r.header.SSRC)
	}
	return plain, err
}

// RTCP decrypts a compound packet into the memory of dst, which must not overlap it.
func (r *Receiver) RTCP(dst, packet []byte) ([]byte, error) {
	if r.context.Context == nil {
		return nil, errNoKey
	}
	plain, err := r.context.DecryptRTCP(dst, packet, &rtcp.Header{})
	if err == nil {
		r.noteSource(binary.BigEndian.Uint32(plain[4:]))
	}
	return plain, err
}

func (r *Receiver) noteSource(ssrc uint32) {
	if r.context.sources[ssrc] {
		return
	}
	r.context.sources[ssrc] = true
	if len(r.context.sources) > maxSources {
		r.reset()
	}
}

// Resynchronise is for a packet that RTP has refused. It reports whether RTP will take it now.
//
// A packet's index is its sequence number and a count of that number's rollovers, which no packet carries (RFC 3711 3.3.1).
// A node that takes a call over does not know the count, so it tries some with each packet, until one authenticates.
func (r *Receiver) Resynchronise(scratch, packet []byte) bool {
	if r.context.Context == nil || len(packet) < rtpHeaderSize {
		return false
	}
	if r.trial.Context == nil || len(r.trial.sources) > maxSources {
		r.trial = newContext(r.crypto)
	}
	ssrc := binary.BigEndian.Uint32(packet[8:])
	r.trial.sources[ssrc] = true
	known, _ := r.context.ROC(ssrc) // Only a higher count is tried, so a replay of old packets cannot turn it back.
	for range trialsPerPacket {
		count := known + 1 + r.tried
		r.tried = (r.tried + 1) % maxRollovers
		r.trial.SetROC(ssrc, count)
		if _, err := r.trial.DecryptRTP(scratch, packet, &r.header); err == nil {
			r.context.SetROC(ssrc, count)
			r.tried = 0
			return true
		}
	}
	return false
}
