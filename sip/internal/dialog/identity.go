package dialog

import (
	"cmp"
	"strings"

	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Whom our messages name in From and P-Asserted-Identity (RFC 3325).

// callerIdentities returns the From and the P-Asserted-Identity of a first request.
// caller is the ID of the user or group that it speaks for, or "" for the service itself.
func (d *Dialogs) callerIdentities(method, caller string, content *model.Content, flow *model.Flow) (from, asserted string) {
	service := d.env.System().ServiceIdentity
	switch {
	case flow.Trunk(): // Servers know each other's users by MCPTT ID alone.
		return cmp.Or(caller, service), service
	case content.Anonymous:
		return model.Anonymous, service
	}
	from = cmp.Or(d.shownIdentity(caller, flow), service)
	if method != wire.INVITE && !isPlainText(content) {
		return from, service
	}
	return from, from // A phone reads no Info, and shows the asserted identity in preference to From.
}

// isPlainText reports whether a content is short data in the form for a plain phone.
func isPlainText(content *model.Content) bool { return content.Author != "" }

// displayName returns what goes before the URI in From. A phone learns from it which member has written a group's text.
func (d *Dialogs) displayName(content *model.Content, flow *model.Flow) string {
	if !isPlainText(content) || content.Author == content.Caller {
		return ""
	}
	return wire.Quote(cmp.Or(d.env.User(content.Author).GetName(), d.shownIdentity(content.Author, flow))) + " "
}

// addService says which service a first request is for, so that a core picks a device that has it (TS 24.379 6.3.2.2.3, TS 24.282 6.3.2.1).
func addService(headers wire.HeaderBuf, content *model.Content) wire.HeaderBuf {
	service, tag, serviceTag := wire.ICSI, "+g.3gpp.mcptt", wire.ICSITag
	switch {
	case isPlainText(content):
		return headers
	case content.Body.DataInfo != nil:
		service, tag, serviceTag = sds.ICSI, "+g.3gpp.mcdata.sds", sds.ICSITag
	}
	headers = headers.Add("P-Asserted-Service", service)
	return headers.Add("Accept-Contact", "*;", tag, ";require;explicit").Add("Accept-Contact", "*;", serviceTag, ";require;explicit")
}

// shownIdentity returns what stands for a user or group in the headers, or "" if nothing may. An IMS core may be another
// operator's, which is not to learn MCPTT IDs (TS 24.379 4.8). Any other peer learns no public identity but its own.
func (d *Dialogs) shownIdentity(id string, flow *model.Flow) string {
	if !flow.Core || strings.HasPrefix(id, "tel:") {
		return id
	}
	return d.env.User(id).GetPublicIdentity()
}

// assertService names the service in an 18x or 200 to a first INVITE (TS 24.379 6.3.3.2.3).
// A plain phone would show that name in place of the one that it dialled.
func (d *Dialogs) assertService(dlg *model.Dialog, in *model.Incoming, headers wire.HeaderBuf) wire.HeaderBuf {
	if dlg.Established || in.Method != wire.INVITE || in.Plain {
		return headers
	}
	return headers.Add("P-Asserted-Identity", "<", d.env.System().ServiceIdentity, ">")
}

// addPrivacy passes on a user's wish for privacy.
func addPrivacy(headers wire.HeaderBuf, content *model.Content) wire.HeaderBuf {
	if content.GetAnonymous() {
		return headers.Add("Privacy", "id")
	}
	return headers
}
