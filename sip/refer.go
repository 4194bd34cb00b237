package sip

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
func (r *received) readReferral() *refusal {
	if r.count("refer-to") != 1 {
		return malformed("a REFER needs one Refer-To")
	}
	entries := []string{addressURI(r.get("refer-to"))}
	if strings.HasPrefix(strings.ToLower(entries[0]), "cid:") {
		entries = r.Body.Recipients.GetUris()
	}
	r.Body.Recipients = &model.ResourceList{}
	for i, entry := range entries {
		target, query, _ := strings.Cut(entry, "?")
		if target == "" {
			return malformed("a URI of the REFER names nobody")
		}
		r.Body.Recipients.Uris = append(r.Body.Recipients.Uris, target)
		if i > 0 {
			continue
		}
		method, _ := addressParam(target, "method")
		r.Leaves = strings.EqualFold(method, bye)
		if method != "" && !r.Leaves && !strings.EqualFold(method, invite) {
			return &refusal{status: 403, cause: "a REFER may ask only for INVITE or BYE"}
		}
		r.ReferredSession = model.SessionIn(target)
		if fault := r.readEmbedded(query); fault != nil {
			return fault
		}
	}
	r.canonicalise()
	return nil
}

// readEmbedded takes in the headers and the body of a URI (RFC 3261 19.1.1). They outrank the REFER's own.
func (r *received) readEmbedded(query string) *refusal {
	var contentType, content string
	for field := range strings.SplitSeq(query, "&") {
		name, escaped, _ := strings.Cut(field, "=")
		value, err := url.PathUnescape(escaped) // In a SIP URI, + is no space.
		name = strings.ToLower(name)
		switch {
		case err != nil:
			return malformed("a URI of the REFER has a faulty %% escape")
		case name == "body":
			content = value
		case name == "content-type":
			contentType = value
		case slices.Contains(referred, name):
			r.headers = slices.Insert(r.headers, 0, header{name, value})
		}
	}
	embedded, err := body.Decode(contentType, []byte(content))
	if err != nil {
		return malformed("in a URI of the REFER: %v", err)
	}
	if embedded.Info != nil { // As in readBody, it goes no further than the edge.
		embedded.Info.AccessToken = ""
	}
	b := r.Body
	b.Media, b.Info, b.Others = cmp.Or(embedded.Media, b.Media), cmp.Or(embedded.Info, b.Info), append(embedded.Others, b.Others...)
	return nil
}
