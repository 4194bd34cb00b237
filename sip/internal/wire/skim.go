package wire

import (
	"bytes"
	"strings"

	"holdfast/internal/model"
)

// In an overload most requests are refused, and to parse one costs more than all else that its refusal does.
// So the usual spelling of a first INVITE is only skimmed. Any other spelling is left to Parse.

// skimmedNames are the headers that a refusal repeats, and those that decide whether there is one.
var skimmedNames = [...]string{
	"via", "from", "to", "call-id", "cseq", "record-route", "resource-priority", "content-encoding", "authorization", "proxy-authorization",
}

// Skim reads a first INVITE as far as is needed to refuse it, and reports whether it could. Each field that it sets is as
// Parse would set it, except that Headers has only the skimmedNames, and that RawBody is all that follows the headers.
func (p *Parsed) Skim(data []byte, flow *model.Flow) bool {
	if !bytes.HasPrefix(data, []byte(INVITE+" ")) {
		return false
	}
	head, rest, found := bytes.Cut(data, BlankLine)
	if !found {
		return false
	}
	start, lines, _ := strings.Cut(string(head), "\r\n")
	if hasControl(start) || !p.skimHeaders(lines) {
		return false
	}
	p.Message, p.RawBody = &model.Message{Flow: flow, Method: INVITE}, rest
	return p.limitLists() == nil && p.readIdentifiers() == nil && len(p.Via) > 0 && !p.InDialog
}

// skimHeaders reports whether each line is one whole header. A folded line (RFC 3261 7.3.1) is not.
func (p *Parsed) skimHeaders(lines string) bool {
	p.Headers = make([]Header, 0, len(skimmedNames))
	for count := 0; lines != ""; count++ {
		var line string
		line, lines, _ = strings.Cut(lines, "\r\n")
		name, value, found := strings.Cut(line, ":")
		if !found || count == maxHeaders || len(value) > maxHeader || !isHeaderName(name) || strings.Contains(value, "\n") {
			return false
		}
		name = skimmedName(name)
		if name == "" {
			continue
		}
		if hasControl(value) {
			return false
		}
		p.Headers = append(p.Headers, Header{name, strings.TrimSpace(value)})
	}
	return true
}

// isHeaderName reports whether a name has only visible ASCII, so that no reader could trim it or fold its case differently.
func isHeaderName(name string) bool {
	for i := range len(name) {
		if name[i] <= ' ' || name[i] > '~' {
			return false
		}
	}
	return name != ""
}

// skimmedName returns the long form of a name in lower case if it is one of the skimmedNames, and else "".
func skimmedName(name string) string {
	if len(name) == 1 {
		name = longNames[strings.ToLower(name)]
	}
	for _, known := range skimmedNames {
		if len(name) == len(known) && strings.EqualFold(name, known) {
			return known
		}
	}
	return ""
}
