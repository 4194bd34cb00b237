package sip

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// Correcting Resource-Priority before the 200 (TS 24.379 6.3.3.1.8): a reliable 183
// with the SDP answer, its PRACK, then our UPDATE with the right value.

// correctionPatience is how long each step may take. A header must never block an
// emergency, so after that the 200 goes anyway, and a re-INVITE corrects the leg later.
const correctionPatience = 200

func (m *Dialogs) beginCorrection(d *model.Dialog, content *model.Content) {
	d.Rseq++
	in := d.Incoming
	in.Withheld, in.Deadline = content, m.now+correctionPatience
	tail := lines{}.add("Require", "100rel").add("RSeq", number(d.Rseq)).add("Allow", allowed)
	answer := &model.Content{Body: &model.Body{Media: content.Body.Media}}
	m.respond(d, in, 183, "", contactOf(d, m.address(d)), tail.endWith(answer))
}

func (m *Dialogs) receivePrack(d *model.Dialog, prack *model.Incoming) {
	if d.Rseq == 0 {
		m.respond(d, prack, 481, "", "", lines{}.end())
		return
	}
	contact := contactOf(d, m.address(d))
	m.respond(d, prack, 200, "", contact, lines{}.end())
	in := d.Incoming
	if in.GetWithheld() == nil || in.Pracked {
		return // Too late: the 200 has gone.
	}
	in.Pracked, in.Deadline = true, m.now+correctionPatience
	offer := &model.Content{Body: &model.Body{Media: asOffer(in.Withheld.Body.Media)}, Priority: in.Withheld.Priority}
	d.Told = m.addresses(d, offer)
	d.Request = m.begin(d, update, offer, lines{}.add("Contact", contact).add("Supported", "timer").
		add("Session-Expires", number(max(in.SessionExpires, defaultSessionExpires))))
}

// asOffer drops from an answer what only an answer may say (TS 24.380 14.3).
func asOffer(answer *model.Media) *model.Media {
	offer := answer.CloneVT()
	if floor := offer.Floor; floor != nil {
		floor.ImplicitRequest, floor.Granted, floor.Ssrc = false, false, 0
	}
	return offer
}

// receiveUpdateResponse takes the final response to our UPDATE.
func (m *Dialogs) receiveUpdateResponse(d *model.Dialog, res *model.Message) {
	if res.Status < 300 {
		m.remap(d, res)
		m.tell(d, call.Confirmed{Leg: d.Id, Response: res})
	}
	m.endCorrection(d)
}

// endCorrection sends the withheld 200. It has no SDP if the 183 is known to have brought the answer.
func (m *Dialogs) endCorrection(d *model.Dialog) {
	in := d.Incoming
	if in.GetWithheld() == nil {
		return
	}
	content := in.Withheld
	if in.Pracked {
		content.Body.Media, d.Request = nil, nil
	}
	m.grant(d, in, content, 0)
}
