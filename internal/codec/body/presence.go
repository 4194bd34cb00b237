package body

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/model"
)

const (
	maxListed     = 256 // Affiliations or aliases.
	maxPresenceID = 255 // Bytes of a client ID or p-id.

	takeoverPossible = "take-over-possible"
	// endOfTime is when what lasts until it is withdrawn expires.
	endOfTime = "9999-12-31T23:59:59Z"
)

// presenceFormat lists a user's affiliations or functional aliases (TS 24.379 9.3.1, 9A.3.1).
var presenceFormat = format{
	name:        "PIDF",
	contentType: "application/pidf+xml",
	present:     func(b *model.Body) bool { return b.Presence != nil },
	decode:      decodePresence,
	encode:      encodePresence,
}

// extension is how one of the two lists is spelled.
type extension struct{ namespace, prefix, item, key, confirmed, publication string }

var (
	affiliations = extension{"urn:3gpp:ns:mcpttPresInfo:1.0", "mcpttPI10", "affiliation", "group", "affiliated", "p-id"}
	aliases      = extension{"urn:3gpp:ns:mcpttPresInfoFA:1.0", "mcpttPIFA10", "functionalAlias", "functionalAliasID", "activated", "p-id-fa"}
)

func decodePresence(b *model.Body, data []byte) error {
	p := &model.Presence{}
	b.Presence = p
	var declared, used []string // An empty list tells its kind only by the namespace that it declares.
	err := walkXML(data, "presence", func(path []element) error {
		e := &path[len(path)-1]
		text := string(bytes.TrimSpace(e.text))
		switch {
		case len(path) == 1:
			p.Entity = e.attribute("entity")
		case e.is("tuple"):
			p.ClientId = e.attribute("id")
		case e.is("take-over"):
			p.TakeOver = text == "1" || strings.EqualFold(text, "true")
		}
		for _, x := range [...]extension{affiliations, aliases} {
			for _, a := range e.Attr {
				if a.Value == x.namespace {
					declared = append(declared, x.namespace)
				}
			}
			if e.is(x.publication) {
				p.PublicationId, used = text, append(used, x.namespace)
			} else if e.is(x.item) {
				used = append(used, x.namespace)
				id := e.attribute(x.key)
				if user := userOf(path, x); user != "" {
					id, p.ByUser = user, true
				}
				if id == "" {
					return fmt.Errorf("%s has no %s", x.item, x.key)
				}
				if len(id) > maxInfoValue {
					return fmt.Errorf("the ID in %s is longer than %d bytes", x.item, maxInfoValue)
				}
				listItem(p, id, e.attribute("status"), x)
			}
		}
		switch {
		case len(p.Listed)+len(p.TakeoverPossible) > maxListed:
			return fmt.Errorf("more than %d affiliations or aliases", maxListed)
		case max(len(p.ClientId), len(p.PublicationId)) > maxPresenceID:
			return fmt.Errorf("a tuple id or p-id is longer than %d bytes", maxPresenceID)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("PIDF: %w", err)
	}
	if len(used) == 0 {
		used = declared
	} else if slices.Contains(used, affiliations.namespace) && slices.Contains(used, aliases.namespace) {
		return fmt.Errorf("PIDF: %s and %s need a PUBLISH each", affiliations.item, aliases.item)
	}
	p.Aliases = len(used) > 0 && !slices.Contains(used, affiliations.namespace)
	return nil
}

// userOf returns whom an item is about, in a document about a group or an alias; or else "".
func userOf(path []element, x extension) string {
	item, entity := &path[len(path)-1], path[0].attribute("entity")
	if key := item.attribute(x.key); key != "" && key != entity {
		return ""
	}
	if user := item.attribute("user"); user != "" {
		return user
	}
	if id := path[1].attribute("id"); id != entity && strings.HasPrefix(strings.ToLower(id), "sip:") {
		return id
	}
	return ""
}

func listItem(p *model.Presence, id, status string, x extension) {
	if status == takeoverPossible {
		p.TakeoverPossible = append(p.TakeoverPossible, id)
	} else {
		p.Listed, p.Confirmed = append(p.Listed, id), status == x.confirmed
	}
}

func encodePresence(dst []byte, b *model.Body) []byte {
	p, x := b.Presence, affiliations
	if p.Aliases {
		x = aliases
	}
	dst = appendAll(dst, xmlDeclaration, `<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:`, x.prefix, `="`, x.namespace, `" entity="`)
	if p.ByUser {
		return append(appendUsers(append(appendEscaped(dst, p.Entity), `">`...), p, x), "</presence>"...)
	}
	dst = append(appendEscaped(dst, p.Entity), `"><tuple id="`...)
	dst = append(appendEscaped(dst, p.ClientId), `"><status>`...)
	for i, id := range slices.Concat(p.Listed, p.TakeoverPossible) {
		dst = appendEscaped(appendAll(dst, "<", x.prefix, ":", x.item, " ", x.key, `="`), id)
		if i >= len(p.Listed) {
			dst = appendAll(dst, `" status="`, takeoverPossible)
		} else if p.Confirmed {
			dst = appendAll(dst, `" status="`, x.confirmed)
		}
		dst = append(dst, `"/>`...)
	}
	if p.TakeOver {
		dst = appendAll(dst, "<", x.prefix, ":take-over>true</", x.prefix, ":take-over>")
	}
	dst = append(dst, "</status></tuple>"...)
	if p.PublicationId != "" {
		dst = appendEscaped(appendAll(dst, "<", x.prefix, ":", x.publication, ">"), p.PublicationId)
		dst = appendAll(dst, "</", x.prefix, ":", x.publication, ">")
	}
	return append(dst, "</presence>"...)
}

// appendUsers writes an alias's holders in one tuple, and a group's affiliated users in one each (TS 24.379 9.3.1.2, 9A.3.1.2).
func appendUsers(dst []byte, p *model.Presence, x extension) []byte {
	item := appendAll(nil, "<", x.prefix, ":", x.item)
	if p.Confirmed {
		item = appendAll(item, ` expires="`, endOfTime, `"`)
	}
	tuple := func(id string) []byte {
		return append(appendEscaped(append(dst, `<tuple id="`...), id), `"><status>`...)
	}
	if p.Aliases {
		dst = tuple(p.Entity)
		for _, user := range p.Listed {
			dst = append(appendEscaped(append(append(dst, item...), ` user="`...), user), `"/>`...)
		}
		return append(dst, "</status></tuple>"...)
	}
	for _, user := range p.Listed {
		dst = appendEscaped(append(append(tuple(user), item...), ` client="`...), p.ClientId)
		dst = append(dst, `"/></status></tuple>`...)
	}
	for _, user := range p.Unlisted { // A document with no tuple for the user changes nothing (TS 24.379 9.2.2.3.3).
		dst = append(tuple(user), "</status></tuple>"...)
	}
	return dst
}

// AliasFilter limits a SUBSCRIBE to the holders of one alias (TS 24.379 9A.3.2, RFC 4661).
func AliasFilter(alias string) *model.Part {
	content := appendAll(nil, xmlDeclaration, `<filter-set xmlns="urn:ietf:params:xml:ns:simple-filter"><ns-bindings>`,
		`<ns-binding prefix="pidf" urn="urn:ietf:params:xml:ns:pidf"/><ns-binding prefix="`, aliases.prefix, `" urn="`, aliases.namespace,
		`"/></ns-bindings><filter id="f1"><what><include>//pidf:presence/pidf:tuple[@id="`)
	content = append(appendEscaped(content, alias), `"]</include></what></filter></filter-set>`...)
	return &model.Part{ContentType: "application/simple-filter+xml", Content: content}
}
