// Package wire holds the two encodings that the cluster's formats are made of:
// unsigned varints, and byte strings that follow their length.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed says that input ended too early or too late.
var ErrMalformed = errors.New("malformed encoding")

// AppendUints appends each value as a varint.
func AppendUints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

// AppendBool appends one byte.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// AppendBytes appends the length of v, then v.
func AppendBytes[T ~string | ~[]byte](b []byte, v T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(v))), v...)
}

// Reader decodes a buffer. After a fault it returns zeros, so that a caller may
// read a whole message and check once, with Close.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader whose results alias b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Uint reads a varint.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Bool reads what AppendBool wrote.
func (r *Reader) Bool() bool { return r.Uint() != 0 }

// Count reads the length of a list. Each item takes at least a byte, so a
// length that passes is safe to allocate for.
func (r *Reader) Count() int {
	n := r.Uint()
	if n > uint64(len(r.rest)) {
		r.Fail()
		return 0
	}
	return int(n)
}

// Bytes reads what AppendBytes wrote. An empty string is nil.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	if n == 0 {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Rest reads all that is left.
func (r *Reader) Rest() []byte {
	b := r.rest
	r.rest = nil
	return b
}

// Len returns the number of bytes left.
func (r *Reader) Len() int { return len(r.rest) }

// Fail marks the input as malformed.
func (r *Reader) Fail() { r.rest, r.failed = nil, true }

// Close returns ErrMalformed unless the input was read exactly to its end.
func (r *Reader) Close() error {
	if r.failed || len(r.rest) > 0 {
		return ErrMalformed
	}
	return nil
}
