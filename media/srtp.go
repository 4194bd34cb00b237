package media

import (
	"holdfast/internal/codec/floormsg"
	"holdfast/internal/codec/sdes"
	"holdfast/internal/voice/protect"
)

// SRTP that ends here (RFC 3711, RFC 4568).
//
// No key, SSRC and index may ever encrypt two packets. But a leg keeps its key through a takeover or a restore, and an old
// leader may still be sending beside the new one. So each Sender has a stream of its own, with an SSRC that is drawn at
// random when the Sender is made. That stream's sequence numbers only rise, whatever a talker repeats.

type legSRTP struct {
	keys     sdes.Keys
	sender   *protect.Sender
	receiver *protect.Receiver
	trials   limiter
}

// setKeys follows a change of the leg's plan.
func (l *leg) setKeys() {
	if l.Keys == nil {
		l.srtp = nil
		return
	}
	if l.srtp == nil {
		l.srtp = &legSRTP{}
	}
	s := l.srtp
	if s.sender == nil || s.keys.Ours != l.Keys.Ours {
		s.sender, l.stream = protect.NewSender(l.Keys.Ours), continuousStream{}
		l.stream.begin(clock())
	}
	if s.receiver == nil || s.keys.Theirs != l.Keys.Theirs {
		s.receiver = protect.NewReceiver(l.Keys.Theirs)
	}
	s.keys = *l.Keys
}

// decryptRTP returns a leg's packet in the clear. It reports whether the packet is authentic, and new.
func (l *loop) decryptRTP(sender *leg, data []byte) ([]byte, bool) {
	s := sender.srtp
	if s == nil {
		return data, true
	}
	room := l.scratch.take(len(data))
	plain, err := s.receiver.RTP(room, data)
	if err != nil && s.trials.allow(l.now) && s.receiver.Resynchronise(room, data) {
		plain, err = s.receiver.RTP(room, data)
	}
	if err != nil {
		l.counters[droppedUnauthentic]++
	}
	return plain, err == nil
}

func (l *loop) decryptRTCP(sender *leg, data []byte) ([]byte, bool) {
	if sender.srtp == nil {
		return data, true
	}
	plain, err := sender.srtp.receiver.RTCP(l.scratch.take(len(data)), data)
	if err != nil {
		l.counters[droppedUnauthentic]++
	}
	return plain, err == nil
}

func (l *loop) sendEncrypted(to *leg, header [rtpHeaderSize]byte, data []byte) {
	l.plain = append(append(l.plain[:0], header[:]...), data[rtpHeaderSize:]...)
	encrypted, err := to.srtp.sender.RTP(l.scratch.take(len(data)+protect.Overhead), l.plain)
	if err != nil {
		l.counters[droppedSendFailed]++
		return
	}
	l.send(to, audioChannel, encrypted)
}

// nameOwnStream makes a Floor Taken name the SSRC under which the leg will hear the talker (TS 24.380 8.2.9).
func (l *leg) nameOwnStream(datagram []byte) []byte {
	messages, err := floormsg.Parse(datagram)
	if err != nil || len(messages) != 1 || messages[0].Type != floormsg.Taken {
		return datagram
	}
	messages[0].TalkerSSRC = l.stream.ssrc
	return messages[0].Append(nil)
}
