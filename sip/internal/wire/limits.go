package wire

import (
	"slices"

	"holdfast/internal/model"
)

// The limits on one message. Together with those of the body, they give the bounds in model/limits.go.
const (
	MaxMessage = model.MaxReceivedMessage
	maxHeaders = 128
	maxHeader  = 4096 // Bytes of one header's value.
	maxMethod  = 64   // Bytes. Every response repeats the method.
	maxReason  = 256  // Bytes of a reason phrase that are kept. A callee's is stored, and passed to the caller.
	// maxContactURI keeps the 200 to a REGISTER, which lists all of a user's bindings, within one datagram.
	maxContactURI = 2048
)

// listLimit bounds a header that is a list, over all its lines.
type listLimit struct {
	name, title    string
	entries, bytes int
}

// listLimits covers the lists that we store, repeat or search. We write each entry on a line
// of its own, so without a limit on entries a list of short ones would grow eightfold.
var listLimits = [...]listLimit{
	{"via", "Via", 70, 8192}, // Max-Forwards starts at 70 (RFC 3261 8.1.1.6).
	{"record-route", "Record-Route", 32, 8192},
	{"route", "Route", 32, 8192},
	{"path", "Path", 16, 4096},
	{"contact", "Contact", 32, 16384},
	{"require", "Require", 32, 1024},
	{"p-asserted-identity", "P-Asserted-Identity", 16, 4096},
}

// limitLists refuses a message with a list that is too long.
// It also cuts each such list to its limit, because the response repeats some of them.
func (p *Parsed) limitLists() (err *StatusError) {
	for i := range listLimits {
		limit := &listLimits[i]
		within, excess := p.measure(limit)
		if excess == nil {
			continue
		}
		kept := p.HeaderList(limit.name)[:within]
		p.Headers = slices.DeleteFunc(p.Headers, func(h Header) bool { return h.Name == limit.name })
		for _, entry := range kept {
			p.Headers = append(p.Headers, Header{limit.name, entry})
		}
		err = excess
	}
	return err
}

// measure returns how many entries of a list are within its limit, and an error if there are more.
func (p *Parsed) measure(limit *listLimit) (within int, excess *StatusError) {
	size := 0
	for _, h := range p.Headers {
		if h.Name != limit.name {
			continue
		}
		for entry := range Split(h.Value, ',') {
			size += len(entry)
			switch {
			case within == limit.entries:
				return within, BadRequest("%s has more than %d entries", limit.title, limit.entries)
			case size > limit.bytes:
				return within, BadRequest("%s has more than %d bytes in all", limit.title, limit.bytes)
			}
			within++
		}
	}
	return within, nil
}

// CheckContact refuses an entry of Contact that we could not store, or send a request to.
func CheckContact(contact string) *StatusError {
	switch {
	case !validAddress(contact):
		return BadRequest("Contact is no valid address")
	case len(AddressURI(contact)) > maxContactURI:
		return BadRequest("the URI of a Contact is longer than %d bytes", maxContactURI)
	}
	return nil
}
