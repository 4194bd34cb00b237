// Package body reads and writes the bodies of MCPTT's SIP messages: SDP and XML
// documents, bare or in multipart/mixed (TS 24.379 6.5).
//
// Each kind of XML document has a file of its own and a row in formats.
package body

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"holdfast/internal/codec/sdp"
	"holdfast/internal/model"
)

const (
	maxSize        = 64 << 10 // Bytes of a whole body.
	maxContentType = 512      // Bytes.
	maxExcerpt     = 60       // Bytes of a peer's text that an error repeats.

	// usualSize holds the SDP and the Info of an INVITE.
	usualSize = 1280
)

// format is a kind of part that model.Body has a field for.
type format struct {
	name        string
	contentType string
	disposition string
	present     func(*model.Body) bool
	decode      func(*model.Body, []byte) error
	encode      func([]byte, *model.Body) []byte
}

// formats is in the order of writing. SDP is first, where clients look for it.
var formats = [...]format{sdpFormat, infoFormat, dataInfoFormat, resourceListFormat, presenceFormat, conferenceFormat, regroupFormat}

var sdpFormat = format{
	name:        "SDP",
	contentType: "application/sdp",
	present:     func(b *model.Body) bool { return b.Media != nil },
	decode: func(b *model.Body, data []byte) (err error) {
		b.Media, err = sdp.Parse(data)
		return err
	},
	encode: func(dst []byte, b *model.Body) []byte { return sdp.Append(dst, b.Media) },
}

var (
	errTooLarge      = fmt.Errorf("the body is larger than %d bytes", maxSize)
	errNoContentType = errors.New("the body has no Content-Type")
	errContentType   = fmt.Errorf("a Content-Type is not printable ASCII of at most %d bytes", maxContentType)
)

// ErrEncrypted is within the error for an element that has confidentiality protection (TS 24.379 6.6.2).
var ErrEncrypted = errors.New("is encrypted, which is not supported")

// Decode reads a bare or multipart body; the result shares no memory with data.
// Identities are as the peer wrote them, only trimmed. An error is one short line
// of ASCII, with no quote or backslash, that can go into a Warning header.
func Decode(contentType string, data []byte) (*model.Body, error) {
	d := decoder{body: &model.Body{}}
	switch {
	case len(data) == 0:
		return d.body, nil
	case len(data) > maxSize:
		return nil, errTooLarge
	case strings.TrimSpace(contentType) == "":
		return nil, errNoContentType
	}
	if err := d.decode(contentType, data, 0); err != nil {
		return nil, err
	}
	return d.body, nil
}

// SalvageInfo returns the MCPTT Info of a body that Decode refuses, or nil if that part cannot be read either.
func SalvageInfo(contentType string, data []byte) *model.Info {
	d := decoder{body: &model.Body{}, onlyInfo: true}
	if len(data) > maxSize || d.decode(contentType, data, 0) != nil {
		return nil
	}
	return d.body.Info
}

type decoder struct {
	body     *model.Body
	parts    int
	onlyInfo bool
	// undecoded leaves every part among the others.
	undecoded bool
}

// decode reads content that lies within depth multiparts.
func (d *decoder) decode(contentType string, content []byte, depth int) error {
	contentType = strings.TrimSpace(contentType)
	if len(contentType) > maxContentType || strings.ContainsFunc(contentType, func(r rune) bool { return !printable(r) && r != '\t' }) {
		return errContentType
	}
	mediaType, parameters, _ := strings.Cut(contentType, ";")
	major, minor, _ := strings.Cut(strings.ToLower(mediaType), "/")
	major, minor = strings.TrimSpace(major), strings.TrimSpace(minor)
	if major == "multipart" {
		return d.decodeMultipart(parameters, content, depth+1)
	}
	for i := range formats {
		f := &formats[i]
		if wantMajor, wantMinor, _ := strings.Cut(f.contentType, "/"); d.undecoded || major != wantMajor || minor != wantMinor {
			continue
		}
		if d.onlyInfo && f.contentType != infoFormat.contentType {
			return nil
		}
		if f.present(d.body) {
			return fmt.Errorf("the body has more than one %s part", f.name)
		}
		return f.decode(d.body, content)
	}
	d.body.Others = append(d.body.Others, &model.Part{ContentType: strings.Clone(contentType), Content: bytes.Clone(content)})
	return nil
}

// Other returns the first of a body's other parts that has a media type, or nil.
func Other(b *model.Body, mediaType string) *model.Part {
	for _, part := range b.GetOthers() {
		if its, _, _ := strings.Cut(part.ContentType, ";"); strings.EqualFold(strings.TrimSpace(its), mediaType) {
			return part
		}
	}
	return nil
}

// Encode writes b, always the same way: one part bare, several as multipart/mixed.
// An empty body gives "" and nil.
func Encode(b *model.Body) (contentType string, data []byte) {
	if b == nil {
		return "", nil
	}
	parts := make([]part, 0, len(formats))
	var contents []byte
	for i := range formats {
		if f := &formats[i]; f.present(b) {
			if contents == nil {
				contents = make([]byte, 0, usualSize)
			}
			start := len(contents)
			contents = f.encode(contents, b)
			parts = append(parts, part{f.contentType, f.disposition, contents[start:]})
		}
	}
	for _, other := range b.Others {
		parts = append(parts, part{contentType: other.ContentType, content: other.Content})
	}
	switch len(parts) {
	case 0:
		return "", nil
	case 1:
		return parts[0].contentType, parts[0].content
	}
	return encodeMultipart(parts)
}

func printable(r rune) bool { return r >= ' ' && r <= '~' }

// excerpt makes text that a peer chose fit for an error.
func excerpt(s string) string {
	return strings.Map(func(r rune) rune {
		if !printable(r) || r == '"' || r == '\\' {
			return '?'
		}
		return r
	}, s[:min(len(s), maxExcerpt)])
}
