package wire

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// A REFER asks for a call on a pre-established session (TS 24.379 10.1.1.2.2.1, RFC 5368).

// referred are the headers of a Refer-To URI that shape the call.
var referred = []string{"answer-mode", "priv-answer-mode", "resource-priority"}

// readReferral makes a REFER's body and headers those of the INVITE that it asks for. Its
// recipients are the users or the group. Of several entries, the first says how they are called.
func (p *Parsed) readReferral() *StatusError {
	if p.countHeaders("refer-to") != 1 {
		return BadRequest("a REFER needs one Refer-To")
	}
	entries := []string{AddressURI(p.Header("refer-to"))}
	if strings.HasPrefix(strings.ToLower(entries[0]), "cid:") {
		entries = p.Body.Recipients.GetUris()
	}
	p.Body.Recipients = &model.ResourceList{}
	for i, entry := range entries {
		target, query, _ := strings.Cut(entry, "?")
		if target == "" {
			return BadRequest("a URI of the REFER names nobody")
		}
		p.Body.Recipients.Uris = append(p.Body.Recipients.Uris, target)
		if i > 0 {
			continue
		}
		method, _ := AddressParam(target, "method")
		p.Leaves = strings.EqualFold(method, BYE)
		if method != "" && !p.Leaves && !strings.EqualFold(method, INVITE) {
			return &StatusError{Status: 403, Cause: "a REFER may ask only for INVITE or BYE"}
		}
		p.ReferredSession = model.SessionIn(target)
		if err := p.readEmbedded(query); err != nil {
			return err
		}
	}
	p.canonicalise()
	return nil
}

// readEmbedded takes in the headers and the body of a URI (RFC 3261 19.1.1). They outrank the REFER's own.
func (p *Parsed) readEmbedded(query string) *StatusError {
	var contentType, content string
	for field := range strings.SplitSeq(query, "&") {
		name, escaped, _ := strings.Cut(field, "=")
		value, err := url.PathUnescape(escaped) // In a SIP URI, + is no space.
		name = strings.ToLower(name)
		switch {
		case err != nil:
			return BadRequest("a URI of the REFER has a faulty %% escape")
		case name == "body":
			content = value
		case name == "content-type":
			contentType = value
		case slices.Contains(referred, name):
			p.Headers = slices.Insert(p.Headers, 0, Header{name, value})
		}
	}
	embedded, err := body.Decode(contentType, []byte(content))
	if err != nil {
		return BadRequest("in a URI of the REFER: %v", err)
	}
	if embedded.Info != nil { // As in ReadBody, a token must not reach a shard.
		embedded.Info.AccessToken = ""
	}
	b := p.Body
	b.Media, b.Info, b.Others = cmp.Or(embedded.Media, b.Media), cmp.Or(embedded.Info, b.Info), append(embedded.Others, b.Others...)
	return nil
}
