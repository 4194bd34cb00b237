package dialog

import (
	"fmt"
	"sort"
	"strings"

	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// notifyHeadroom covers the headers of a NOTIFY that do not come from the subscriber.
const notifyHeadroom = 2048

// sendNotify sends the state of a subscription (RFC 6665 4.2.2).
func (d *Dialogs) sendNotify(dlg *model.Dialog, e call.Notify) {
	state := "active;expires=" + wire.Number(e.Expires)
	if e.Ending != "" {
		state = "terminated;reason=" + e.Ending
	}
	headers := wire.HeaderBuf{}.Add("Contact", wire.ContactOf(dlg, d.localAddress(dlg)))
	headers = headers.Add("Event", dlg.Event).Add("Subscription-State", state)
	content := e.Content
	if content.GetBody().GetConference() != nil { // TS 24.379 6.3.3.4
		headers = headers.Add("P-Asserted-Identity", "<", d.env.System().ServiceIdentity, ">").Add("P-Asserted-Service", wire.ICSI)
	}
	if listed := content.GetBody().GetPresence().GetListed(); len(listed) > 0 {
		limit := maxRequestSize(dlg)
		room := limit - len(wire.StartRequest(dlg, wire.NOTIFY, 0, "")) - len(headers) - notifyHeadroom
		if fit := entriesThatFit(content.Body.Presence, room); fit < len(listed) {
			content = content.CloneVT()
			content.Body.Presence.Listed = listed[:fit]
			text := fmt.Sprintf("only %d of %d entries are listed: a message on this transport has at most %d bytes", fit, len(listed), limit)
			headers = headers.AddWarnings(d.env.System().Domain, &model.Warning{Code: wire.MCPTTWarning, Text: text})
		}
	}
	dlg.Request = d.sendRequest(dlg, wire.NOTIFY, content, headers)
	dlg.Request.Advertised, dlg.Acked = d.advertisedAddresses(dlg, nil), nil
}

// maxRequestSize returns the size of the largest request that can reach the peer.
// The edge moves a large request from UDP to TCP if the peer's Contact asks for that (RFC 3261 18.1.1).
func maxRequestSize(dlg *model.Dialog) int {
	if dlg.Flow.Reliable() || strings.Contains(strings.ToLower(dlg.Target), ";transport=tcp") {
		return model.MaxSentMessage
	}
	return model.MaxSentDatagram
}

// entriesThatFit returns how many of a document's first entries can be written in so many bytes.
//
// Provisioning can affiliate a user to any number of groups, and the document always holds the full state (TS 24.379 9.3.1),
// so it cannot be sent in parts. A NOTIFY that is too large would never arrive, and the client would learn nothing at all.
func entriesThatFit(presence *model.Presence, room int) int {
	trial := presence.CloneVT()
	tooLarge := func(entries int) bool {
		trial.Listed = presence.Listed[:entries]
		_, data := body.Encode(&model.Body{Presence: trial})
		return len(data) > room
	}
	if !tooLarge(len(presence.Listed)) {
		return len(presence.Listed)
	}
	return sort.Search(len(presence.Listed), func(entries int) bool { return tooLarge(entries + 1) })
}
