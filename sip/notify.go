package sip

import (
	"fmt"
	"sort"
	"strings"

	"holdfast/internal/call"
	"holdfast/internal/codec/body"
	"holdfast/internal/model"
)

// notifyHeadroom covers the headers of a NOTIFY that do not come from the subscriber.
const notifyHeadroom = 2048

// notify sends the state of a subscription (RFC 6665 4.2.2).
func (m *Dialogs) notify(d *model.Dialog, e call.Notify) {
	state := "active;expires=" + number(e.Expires)
	if e.Ending != "" {
		state = "terminated;reason=" + e.Ending
	}
	headers := lines{}.add("Contact", contactOf(d, m.address(d))).add("Event", d.Event).add("Subscription-State", state)
	content := e.Content
	if listed := content.GetBody().GetPresence().GetListed(); len(listed) > 0 {
		limit := maxRequestSize(d)
		room := limit - len(request(d, notify, 0, "")) - len(headers) - notifyHeadroom
		if fit := entriesThatFit(content.Body.Presence, room); fit < len(listed) {
			content = content.CloneVT()
			content.Body.Presence.Listed = listed[:fit]
			text := fmt.Sprintf("only %d of %d entries are listed: a message on this transport has at most %d bytes", fit, len(listed), limit)
			headers = headers.addWarnings(m.env.System().Domain, &model.Warning{Code: mcpttWarning, Text: text})
		}
	}
	d.Request = m.begin(d, notify, content, headers)
	d.Request.Tells, d.Told = m.addresses(d, nil), nil
}

// maxRequestSize returns the size of the largest request that can reach the peer.
// The edge moves a large request from UDP to TCP if the peer's Contact asks for that (RFC 3261 18.1.1).
func maxRequestSize(d *model.Dialog) int {
	if d.Flow.Reliable() || strings.Contains(strings.ToLower(d.Target), ";transport=tcp") {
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
