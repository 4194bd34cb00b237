package body

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"holdfast/internal/model"
)

const (
	maxAffiliations = 256
	maxPresenceID   = 255 // Bytes of a client ID or p-id.

	affiliationNamespace = "urn:3gpp:ns:mcpttPresInfo:1.0"
	aliasNamespace       = "urn:3gpp:ns:mcpttPresInfoFA:1.0"
)

// presenceFormat lists a user's affiliations (TS 24.379 9.3.1).
var presenceFormat = format{
	name:        "PIDF",
	contentType: "application/pidf+xml",
	present:     func(b *model.Body) bool { return b.Presence != nil },
	decode:      decodePresence,
	encode:      encodePresence,
}

var (
	errTooManyAffiliations = fmt.Errorf("more than %d affiliations", maxAffiliations)
	errPresenceIDTooLong   = fmt.Errorf("a tuple id or p-id is longer than %d bytes", maxPresenceID)
)

func decodePresence(b *model.Body, data []byte) error {
	p := &model.Presence{}
	b.Presence = p
	var declared []string // An empty list tells its kind only by the namespace that it declares.
	err := walkXML(data, "presence", func(path []element) error {
		e := &path[len(path)-1]
		for _, a := range e.Attr {
			if a.Value == affiliationNamespace || a.Value == aliasNamespace {
				declared = append(declared, a.Value)
			}
		}
		switch {
		case len(path) == 1:
			p.Entity = e.attribute("entity")
		case e.is("tuple"):
			p.ClientId = e.attribute("id")
		case e.is("p-id"):
			p.PublicationId = string(bytes.TrimSpace(e.text))
		case e.is("functionalAlias"), e.is("p-id-fa"):
			p.Aliases = true
		case e.is("affiliation") && e.attribute("group") == "":
			return errors.New("an affiliation has no group")
		case e.is("affiliation") && len(p.Groups) == maxAffiliations:
			return errTooManyAffiliations
		case e.is("affiliation"):
			p.Groups, p.Affiliated = append(p.Groups, e.attribute("group")), e.attribute("status") == "affiliated"
		}
		if max(len(p.ClientId), len(p.PublicationId)) > maxPresenceID {
			return errPresenceIDTooLong
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("PIDF: %w", err)
	}
	p.Aliases = p.Aliases || len(declared) > 0 && !slices.Contains(declared, affiliationNamespace)
	return nil
}

func encodePresence(dst []byte, b *model.Body) []byte {
	p := b.Presence
	dst = append(dst, xmlDeclaration+`<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mcpttPI10="`+affiliationNamespace+`" entity="`...)
	dst = append(appendEscaped(dst, p.Entity), `"><tuple id="`...)
	dst = append(appendEscaped(dst, p.ClientId), `"><status>`...)
	for _, group := range p.Groups {
		dst = appendEscaped(append(dst, `<mcpttPI10:affiliation group="`...), group)
		if p.Affiliated {
			dst = append(dst, `" status="affiliated`...)
		}
		dst = append(dst, `"/>`...)
	}
	dst = append(dst, "</status></tuple>"...)
	if p.PublicationId != "" {
		dst = append(appendEscaped(append(dst, "<mcpttPI10:p-id>"...), p.PublicationId), "</mcpttPI10:p-id>"...)
	}
	return append(dst, "</presence>"...)
}
