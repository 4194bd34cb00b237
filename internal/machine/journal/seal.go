package journal

import (
	"bytes"
	"encoding/binary"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"holdfast/internal/codec/sdes"
)

// SRTP keys are in SDP, and so in many records: in a leg's own, and in every message that may have to be sent again. So they
// are sealed in this one place. Each is masked where it stands, and they are stored together in the record's sealed_keys.
// A record whose keys cannot be unsealed, as in a backup that is restored under another secret, can thus still be read.

// Sealer encrypts with the cluster's secrets.
type Sealer interface {
	// Seal returns a copy for each secret, since during a change of the secret a node may have either.
	Seal(plain []byte) [][]byte
	// Open returns what the first copy that it can open holds, or nil.
	Open(sealed [][]byte) []byte
}

// sealable is a kind of record that can hold SDP.
type sealable interface {
	Record
	proto.Message
	GetSealedKeys() [][]byte
}

const (
	sealedKeys = "sealed_keys"
	mask       = '*' // It is not base64, so no masked key can be taken for a real one.
)

var (
	keyPrefix = []byte(sdes.KeyPrefix)
	// keyHint is the end of "crypto:". Every record is searched for it, and that is quickest for text whose first letter is rare.
	keyHint = []byte(sdes.Attribute[2:])
)

// SealWith has Drain seal keys from now on, and unseals those of stored records. Those records are stored
// again, so that none depends on a secret which is about to be given up. sealer may be nil.
func (j *Journal) SealWith(sealer Sealer, stored *Records) {
	j.sealer = sealer
	unsealAll(j, stored.Dialogs)
	unsealAll(j, stored.Transactions)
	unsealAll(j, stored.Participants)
	unsealAll(j, stored.Bridges)
	unsealAll(j, stored.Forwardings)
}

func unsealAll[R sealable](j *Journal, records []R) {
	for _, record := range records {
		if record.GetSealedKeys() == nil || j.sealer == nil {
			continue
		}
		keys := j.sealer.Open(record.GetSealedKeys())
		message := record.ProtoReflect()
		message.Clear(message.Descriptor().Fields().ByName(sealedKeys))
		eachKey(message, func(place []byte) {
			if len(keys) >= 2 {
				size := min(int(binary.BigEndian.Uint16(keys)), len(keys)-2)
				copy(place, keys[2:2+size])
				keys = keys[2+size:]
			}
		})
		j.Put(record)
	}
}

// encode returns a record's stored bytes. The first release could not unseal, so below version 2 keys are stored as it stored them.
func (j *Journal) encode(record Record) []byte {
	value, _ := record.MarshalVT() // The generated code has no failing path.
	withSDP, can := record.(sealable)
	if !can || j.sealer == nil || j.version == 1 || !bytes.Contains(value, keyHint) {
		return value
	}
	masked := proto.Clone(withSDP)
	message := masked.ProtoReflect()
	var keys []byte
	eachKey(message, func(key []byte) {
		keys = append(binary.BigEndian.AppendUint16(keys, uint16(len(key))), key...)
		for i := range key {
			key[i] = mask
		}
	})
	copies := message.Mutable(message.Descriptor().Fields().ByName(sealedKeys)).List()
	for _, sealed := range j.sealer.Seal(keys) {
		copies.Append(protoreflect.ValueOfBytes(sealed))
	}
	value, _ = masked.(Record).MarshalVT()
	return value
}

// eachKey lets change overwrite each key in a message's text, always in the same order.
func eachKey(message protoreflect.Message, change func(key []byte)) {
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		switch field := fields.Get(i); {
		case !message.Has(field), field.IsMap():
		case field.IsList():
			list := message.Mutable(field).List()
			for n := range list.Len() {
				list.Set(n, withKeysChanged(field, list.Get(n), change))
			}
		default:
			message.Set(field, withKeysChanged(field, message.Get(field), change))
		}
	}
}

func withKeysChanged(field protoreflect.FieldDescriptor, value protoreflect.Value, change func(key []byte)) protoreflect.Value {
	switch field.Kind() {
	case protoreflect.MessageKind:
		eachKey(value.Message(), change)
	case protoreflect.BytesKind:
		changeKeys(value.Bytes(), change)
	case protoreflect.StringKind:
		text := []byte(value.String())
		changeKeys(text, change)
		return protoreflect.ValueOfString(string(text))
	}
	return value
}

func changeKeys(text []byte, change func(key []byte)) {
	for {
		var found bool
		_, text, found = bytes.Cut(text, keyPrefix)
		if !found {
			return
		}
		end := 0
		for end < len(text) && isKeyCharacter(text[end]) {
			end++
		}
		change(text[:end])
		text = text[end:]
	}
}

func isKeyCharacter(c byte) bool {
	return c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || c == '+' || c == '/' || c == '=' || c == mask
}
