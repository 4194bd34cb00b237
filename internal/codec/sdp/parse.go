// Package sdp reads and writes the offers and answers of MCPTT calls (RFC 8866,
// RFC 3264): one audio stream and one floor control channel. An offer may have more audio streams to choose from.
//
// It has its own small parser because pion/sdp refuses the lower-case "udp" of
// the line "m=application PORT udp MCPTT" (TS 24.380 12.1.2).
package sdp

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"holdfast/internal/model"
)

const (
	maxSize    = 16 << 10 // Bytes.
	maxStreams = 16       // m= lines.
	maxFormats = 64       // Payload types of one audio stream.
	maxKeying  = 16       // Keying attributes of the session, and of its audio stream.
)

// The entries of a layout that stand for the two streams in use.
const (
	audioLine = "audio"
	floorLine = "floor"
)

var (
	errTooLarge       = fmt.Errorf("SDP is larger than %d bytes", maxSize)
	errVersion        = errors.New("SDP does not begin with v=0")
	errNoConnection   = errors.New("SDP has a stream with no c= line")
	errNotAField      = errors.New("not of the form type=value")
	errNotText        = errors.New("control character or invalid UTF-8")
	errConnection     = errors.New("c= is not IN IP4 or IN IP6 and an address")
	errMediaLine      = errors.New("m= lacks its port, protocol or formats")
	errPort           = errors.New("the port is not a number from 0 to 65535")
	errTooManyStreams = fmt.Errorf("more than %d m= lines", maxStreams)
	errTooMuchKeying  = fmt.Errorf("more than %d keying attributes", maxKeying)
)

// Parse reads an offer or an answer; the result shares no memory with data.
//
// Having no usable audio stream is not an error: Audio is then nil. A stream's
// Address is empty unless its c= line has a unicast IP address. Lines may end in
// LF alone, and attributes that are unknown, or optional and faulty, are skipped.
func Parse(data []byte) (*model.Media, error) {
	if len(data) > maxSize {
		return nil, errTooLarge
	}
	first, text, _ := strings.Cut(strings.TrimLeft(string(data), "\ufeff \t\r\n"), "\n")
	if strings.TrimSpace(first) != "v=0" {
		return nil, errVersion
	}
	p := parser{media: &model.Media{Layout: make([]string, 0, 2)}}
	position := 1
	for line := range strings.Lines(text) {
		position++
		line = strings.Trim(line, " \t\r\n")
		if strings.HasPrefix(line, "m=") {
			if err := p.endStream(); err != nil {
				return nil, err
			}
		}
		if err := p.readLine(line); err != nil {
			return nil, fmt.Errorf("SDP line %d: %w", position, err)
		}
	}
	if err := p.endStream(); err != nil {
		return nil, err
	}
	return p.media, nil
}

// scope is what a stream inherits from the session, and may override.
type scope struct {
	connected bool
	address   string
	direction model.Direction
}

// stream is the media description being read. It has neither audio nor floor if it is of no use.
type stream struct {
	kind, protocol, formats string
	audio                   *model.Audio
	floor                   *model.FloorChannel
}

type parser struct {
	media   *model.Media
	session scope
	scope   scope  // The session's until the first m= line.
	stream  stream // Zero until the first m= line.
}

func (p *parser) readLine(line string) error {
	if line == "" {
		return nil
	}
	if len(line) < 2 || line[1] != '=' {
		return errNotAField
	}
	switch value := line[2:]; line[0] {
	case 'c':
		return p.readConnection(value)
	case 'm':
		return p.beginStream(value)
	case 'a':
		return p.readAttribute(value)
	}
	return nil
}

func (p *parser) readConnection(value string) error {
	network, value := cutWord(value)
	family, host := cutWord(value)
	if !is(network, "IN") || (!is(family, "IP4") && !is(family, "IP6")) || host == "" {
		return errConnection
	}
	p.scope.connected, p.scope.address = true, ""
	addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
	addr = addr.Unmap()
	if err == nil && !addr.IsUnspecified() && !addr.IsMulticast() && addr.Zone() == "" {
		p.scope.address = addr.String()
	}
	return nil
}

func (p *parser) beginStream(value string) error {
	if len(p.media.Layout) == maxStreams {
		return errTooManyStreams
	}
	if !isText(value) {
		return errNotText
	}
	var s stream
	s.kind, value = cutWord(value)
	ports, value := cutWord(value)
	s.protocol, s.formats = cutWord(value)
	ports, _, _ = strings.Cut(ports, "/")
	port, ok := number(ports, 16)
	switch {
	case s.protocol == "", s.formats == "" && port != 0:
		return errMediaLine
	case !ok:
		return errPort
	case s.formats == "": // Some phones leave a refused stream with no format. Ours needs one (RFC 3264 6).
		s.formats = "0"
	}
	var err error
	switch {
	case port == 0:
	case is(s.kind, "audio"):
		s.audio, err = newAudio(port, s.protocol, s.formats)
	case p.media.Floor == nil && is(s.kind, "application") && is(s.protocol, "udp") && is(s.formats, "MCPTT"):
		s.floor = &model.FloorChannel{Port: port}
	}
	p.stream, p.scope = s, p.session
	return err
}

func (p *parser) readAttribute(attribute string) error {
	name, value, _ := strings.Cut(attribute, ":")
	value = strings.TrimLeft(value, " \t")
	for direction, known := range directions {
		if is(name, known) {
			p.scope.direction = model.Direction(direction)
			return nil
		}
	}
	switch s := &p.stream; {
	case s.audio != nil && is(name, "crypto"): // In one spelling, by which the keys in stored records are found.
		return addKeying(&s.audio.Keying, "crypto:"+value)
	case s.audio != nil && is(name, "key-mgmt"):
		return addKeying(&s.audio.Keying, attribute)
	case s.audio != nil:
		return readAudioAttribute(s.audio, name, value)
	case s.floor != nil && is(name, "fmtp"):
		readFloorParameters(s.floor, value)
	case s.kind == "" && is(name, "key-mgmt"):
		return addKeying(&p.media.Keying, value)
	}
	return nil
}

// endStream finishes the session's own lines, or the stream that is being read.
func (p *parser) endStream() error {
	s, m := &p.stream, p.media
	switch {
	case s.kind == "":
		p.session = p.scope
	case (s.audio != nil && m.Audio == nil || s.floor != nil) && !p.scope.connected:
		return errNoConnection
	case s.audio != nil && p.scope.connected && keepNamedFormats(s.audio):
		p.addAudio()
	case s.floor != nil:
		s.floor.Address = p.scope.address
		m.Floor, m.Layout = s.floor, append(m.Layout, floorLine)
	default:
		m.Layout = append(m.Layout, s.refused())
	}
	return nil
}

func (p *parser) addAudio() {
	s, m := &p.stream, p.media
	s.audio.Address, s.audio.Direction = p.scope.address, p.scope.direction
	if m.Audio == nil {
		m.Audio, m.Layout = s.audio, append(m.Layout, audioLine)
		return
	}
	m.OtherAudio = append(m.OtherAudio, &model.OtherAudio{Line: uint32(len(m.Layout)), Audio: s.audio})
	m.Layout = append(m.Layout, s.refused())
}

// refused returns the stream's entry in a layout, as an answer refuses it.
func (s *stream) refused() string { return s.kind + " 0 " + s.protocol + " " + s.formats }

var directions = [...]string{
	model.Direction_SENDRECV: "sendrecv",
	model.Direction_SENDONLY: "sendonly",
	model.Direction_RECVONLY: "recvonly",
	model.Direction_INACTIVE: "inactive",
}

func addKeying(keying *[]string, value string) error {
	if !isText(value) {
		return errNotText
	}
	if len(*keying) == maxKeying {
		return errTooMuchKeying
	}
	*keying = append(*keying, value)
	return nil
}

func is(word, known string) bool { return len(word) == len(known) && strings.EqualFold(word, known) }

// isText guards each value that is kept, since it may be written into another party's SDP.
func isText(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' && r != '\t' })
}

// cutWord splits off the first word, and the blanks around it.
func cutWord(s string) (word, rest string) {
	s = strings.TrimLeft(s, " \t")
	end := strings.IndexAny(s, " \t")
	if end < 0 {
		return s, ""
	}
	return s[:end], strings.TrimLeft(s[end:], " \t")
}

func number(s string, bits int) (uint32, bool) {
	n, err := strconv.ParseUint(s, 10, bits)
	if err != nil {
		return 0, false
	}
	return uint32(n), true
}
