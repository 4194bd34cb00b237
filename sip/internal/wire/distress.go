package wire

import (
	"bytes"

	"holdfast/internal/model"
)

// indications are the elements of an Info body that concern distress, without the "-ind" that ends each (TS 24.379 F.1.2).
var indications = [...]string{"emergency", "imminentperil", "alert"}

// MayConcernDistress looks for an emergency, an imminent peril or an alert without decoding the body. It may say yes wrongly, but
// never no: it says yes to whatever could hide one from it.
func (p *Parsed) MayConcernDistress(system *model.System) bool {
	p.ReadPriority(system)
	switch {
	case p.GetPriority() != model.Normal:
		return true
	case p.Method == REFER: // The headers and the body of the call are escaped inside a URI (RFC 3261 19.1.1).
		return true
	case p.Header("content-encoding") != "": // Its sender needs our 415, to send the body again as it is.
		return true
	}
	return mentionsIndication(p.RawBody) || mentionsBase64(p.RawBody)
}

// mentionsIndication ignores letter case, as the reader of XML does. XML has no escapes in a name, so there is no other spelling.
func mentionsIndication(content []byte) bool {
	for {
		before, after, found := bytes.Cut(content, []byte("-"))
		if !found {
			return false
		}
		if len(after) >= len("ind") && bytes.EqualFold(after[:len("ind")], []byte("ind")) {
			for _, name := range indications {
				if hasSuffixFold(before, name) {
					return true
				}
			}
		}
		content = after
	}
}

// mentionsBase64 looks for the one transfer encoding of a MIME part that we undo (RFC 2045 6.8).
func mentionsBase64(content []byte) bool {
	for {
		before, after, found := bytes.Cut(content, []byte("64"))
		if !found || hasSuffixFold(before, "base") {
			return found
		}
		content = after
	}
}

func hasSuffixFold(text []byte, suffix string) bool {
	return len(text) >= len(suffix) && bytes.EqualFold(text[len(text)-len(suffix):], []byte(suffix))
}
