package body

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// The framing of RFC 2046 5.1 is done here on slices, because mime/multipart
// takes a 4 KB buffer for each body and a map of headers for each part.

const (
	maxParts          = 16 // In one body, at any depth.
	maxMultipartDepth = 3
	maxPartHeaders    = 32 // Lines.
	maxBoundary       = 70 // RFC 2046 5.1.1

	multipartType = "multipart/mixed;boundary=" // Unquoted: some clients read no other form.
	// Every boundary starts with a dash. Linphone 5.1 finds no part in a body whose boundary does not, and yet does not refuse it.
	boundaryStart = "-"
	usualBoundary = boundaryStart + "mcptt-part"
)

var (
	errBoundary        = fmt.Errorf("the multipart Content-Type has no boundary of 1 to %d characters", maxBoundary)
	errNoDelimiter     = errors.New("the multipart body does not contain its boundary")
	errUnclosed        = errors.New("the multipart body has no closing boundary")
	errPartHeader      = errors.New("a MIME part has no empty line after its headers")
	errBase64          = errors.New("a MIME part has faulty base64")
	errTooManyParts    = fmt.Errorf("the body has more than %d MIME parts", maxParts)
	errTooManyHeaders  = fmt.Errorf("a MIME part has more than %d header lines", maxPartHeaders)
	errNestedTooDeeply = fmt.Errorf("multipart bodies are nested more than %d deep", maxMultipartDepth)
)

type part struct {
	contentType, disposition string
	content                  []byte
}

func (d *decoder) decodeMultipart(parameters string, data []byte, depth int) error {
	if depth > maxMultipartDepth {
		return errNestedTooDeeply
	}
	boundary := parameter(parameters, "boundary")
	if boundary == "" || len(boundary) > maxBoundary {
		return errBoundary
	}
	_, data, found := cutAtDelimiter(data, boundary) // What comes before is a preamble.
	if !found {
		return errNoDelimiter
	}
	for len(bytes.TrimSpace(data)) > 0 {
		var raw []byte
		raw, data, found = cutAtDelimiter(data, boundary)
		if !found {
			return errUnclosed
		}
		d.parts++
		if d.parts > maxParts {
			return errTooManyParts
		}
		contentType, content, err := readPart(raw)
		if err != nil {
			return err
		}
		if err := d.decode(contentType, content, depth); err != nil {
			return err
		}
	}
	return nil
}

// parameter returns the value of one of a Content-Type's parameters.
func parameter(parameters, want string) string {
	for parameters != "" {
		var name, value string
		name, parameters, _ = strings.Cut(parameters, "=")
		if quoted, ok := strings.CutPrefix(strings.TrimSpace(parameters), `"`); ok {
			value, parameters, _ = strings.Cut(quoted, `"`)
		} else {
			value, parameters, _ = strings.Cut(parameters, ";")
		}
		name = name[strings.LastIndexByte(name, ';')+1:]
		if strings.EqualFold(strings.TrimSpace(name), want) {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// cutAtDelimiter splits data around the next boundary line, which includes the
// line end before it. Nothing comes after the closing one.
func cutAtDelimiter(data []byte, boundary string) (before, after []byte, found bool) {
	start := 0
	for line := range bytes.Lines(data) {
		end := start + len(line)
		if len(line) >= 2+len(boundary) && string(line[:2]) == "--" && string(line[2:2+len(boundary)]) == boundary {
			switch string(bytes.TrimSpace(line[2+len(boundary):])) {
			case "":
				return trimLineEnd(data[:start]), data[end:], true
			case "--":
				return trimLineEnd(data[:start]), nil, true
			}
		}
		start = end
	}
	return nil, nil, false
}

func trimLineEnd(b []byte) []byte {
	return bytes.TrimSuffix(bytes.TrimSuffix(b, []byte("\n")), []byte("\r"))
}

func readPart(raw []byte) (contentType string, content []byte, err error) {
	contentType = "text/plain" // RFC 2045 5.2
	var encoding string
	var current *string // The header that a folded line continues, if it is one of the two.
	for lines := 0; len(raw) > 0; lines++ {
		var line []byte
		line, raw, _ = bytes.Cut(raw, []byte("\n"))
		line = trimLineEnd(line)
		if len(line) == 0 {
			break
		}
		if lines == maxPartHeaders {
			return "", nil, errTooManyHeaders
		}
		if line[0] == ' ' || line[0] == '\t' {
			if current != nil {
				*current += string(line)
			}
			continue
		}
		name, value, found := bytes.Cut(line, []byte(":"))
		name = bytes.TrimSpace(name)
		switch {
		case !found || bytes.ContainsAny(name, "<= "):
			return "", nil, errPartHeader
		case bytes.EqualFold(name, []byte("Content-Type")), bytes.EqualFold(name, []byte("c")):
			current, contentType = &contentType, string(value)
		case bytes.EqualFold(name, []byte("Content-Transfer-Encoding")):
			current, encoding = &encoding, string(value)
		default:
			current = nil
		}
	}
	content, err = undoTransferEncoding(encoding, raw)
	return contentType, content, err
}

func undoTransferEncoding(encoding string, content []byte) ([]byte, error) {
	encoding = strings.ToLower(strings.TrimSpace(encoding))
	switch encoding {
	case "", "7bit", "8bit", "binary":
		return content, nil
	case "base64":
		content, err := base64.StdEncoding.AppendDecode(nil, content)
		if err != nil {
			return nil, errBase64
		}
		return content, nil
	}
	return nil, fmt.Errorf("the Content-Transfer-Encoding %s is not supported", excerpt(encoding))
}

func encodeMultipart(parts []part) (contentType string, data []byte) {
	contentType = multipartType + usualBoundary
	if slices.ContainsFunc(parts, func(p part) bool { return bytes.Contains(p.content, []byte(usualBoundary)) }) {
		contentType = multipartType + boundaryStart + digest(parts)
	}
	boundary := contentType[len(multipartType):]

	const framing = 64 // Enough for the fixed text around one part.
	size := len(boundary) + framing
	for _, p := range parts {
		size += len(boundary) + framing + len(p.contentType) + len(p.disposition) + len(p.content)
	}
	data = make([]byte, 0, size)
	for _, p := range parts {
		data = appendAll(data, "--", boundary, "\r\nContent-Type: ", p.contentType, "\r\n")
		if p.disposition != "" {
			data = appendAll(data, "Content-Disposition: ", p.disposition, "\r\n")
		}
		data = append(data, "\r\n"...)
		data = append(data, p.content...)
		data = append(data, "\r\n"...)
	}
	return contentType, appendAll(data, "--", boundary, "--\r\n")
}

// digest is a boundary that no part contains: nobody can write content that holds its own hash.
func digest(parts []part) string {
	hash := sha256.New()
	for _, p := range parts {
		hash.Write(p.content)
	}
	return hex.EncodeToString(hash.Sum(nil)[:16])
}

func appendAll(dst []byte, texts ...string) []byte {
	for _, text := range texts {
		dst = append(dst, text...)
	}
	return dst
}
