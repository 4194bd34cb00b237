// Package sds reads and writes the binary parts of MCData's short data service (TS 24.282 clause 15).
//
// A message is a [Signalling] part and a [Payload] part. A receipt is a [Notification], which has the
// content type of the former. All numbers are big-endian.
package sds

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
)

// The content types of the parts, and the values of request-type in the MCData Info beside them.
const (
	SignallingType = "application/vnd.3gpp.mcdata-signalling"
	PayloadType    = "application/vnd.3gpp.mcdata-payload"

	OneToOne = "one-to-one-sds"
	ToGroup  = "group-sds"

	// ICSI names the service, and ICSITag is that name as a feature tag.
	ICSI    = "urn:urn-7:3gpp-service.ims.icsi.mcdata.sds"
	ICSITag = `+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata.sds"`
)

// The message types (TS 24.282 15.2.2).
const (
	typeSignalling   = 0x01
	typePayload      = 0x03
	typeNotification = 0x05

	encryptedBit = 0x40
	signedBit    = 0x80
)

// UUID identifies a message or a conversation.
type UUID [16]byte

// String returns the form of RFC 9562 4.
func (u UUID) String() string {
	digits := hex.EncodeToString(u[:])
	return digits[:8] + "-" + digits[8:12] + "-" + digits[12:16] + "-" + digits[16:20] + "-" + digits[20:]
}

var errProtected = errors.New("it is encrypted or signed, which is not supported")

// reader takes bytes from the front of a part. After its first error it yields zeros.
type reader struct {
	data []byte
	err  error
}

func (r *reader) take(count int, what string) []byte {
	if r.err == nil && len(r.data) < count {
		r.err = fmt.Errorf("it ends within its %s", what)
	}
	if r.err != nil {
		return make([]byte, count)
	}
	taken := r.data[:count]
	r.data = r.data[count:]
	return taken
}

func (r *reader) octet(what string) byte { return r.take(1, what)[0] }

// sized takes a value that follows its length of two bytes.
func (r *reader) sized(what string) []byte {
	return r.take(int(binary.BigEndian.Uint16(r.take(2, what))), what)
}

func (r *reader) more() bool { return r.err == nil && len(r.data) > 0 }

func (r *reader) expectType(want byte) {
	switch got := r.octet("message type"); {
	case r.err != nil, got == want:
	case got&^(encryptedBit|signedBit) == want:
		r.err = errProtected
	default:
		r.err = fmt.Errorf("its message type is %d, not %d", got, want)
	}
}

func appendSized(dst []byte, value []byte) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(value))), value...)
}
