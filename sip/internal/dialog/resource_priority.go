package dialog

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Correcting Resource-Priority before the 200 (TS 24.379 6.3.3.1.8): a reliable 183
// with the SDP answer, its PRACK, then our UPDATE with the right value.

// correctionTimeout is how long each step may take, in milliseconds. A header must never block an
// emergency, so after that the 200 goes anyway, and a re-INVITE corrects the leg later.
const correctionTimeout = 200

func (d *Dialogs) beginCorrection(dlg *model.Dialog, content *model.Content) {
	in := dlg.Incoming
	in.Withheld, in.Deadline = content, d.now+correctionTimeout
	headers := d.assertService(dlg, in, nil).Add("Allow", wire.AllowedMethods)
	answer := &model.Content{Body: &model.Body{Media: content.Body.Media}}
	d.sendReliably(dlg, 183, headers.EndWith(answer))
}

// continueCorrection follows the PRACK of the 183.
func (d *Dialogs) continueCorrection(dlg *model.Dialog) {
	in := dlg.Incoming
	if in.GetWithheld() == nil || in.Pracked {
		return // Too late: the 200 has gone.
	}
	in.Pracked, in.Deadline = true, d.now+correctionTimeout
	offer := &model.Content{Body: &model.Body{Media: asOffer(in.Withheld.Body.Media)}, Priority: in.Withheld.Priority}
	dlg.Acked = d.advertisedAddresses(dlg, offer)
	contact := wire.ContactOf(dlg, d.localAddress(dlg))
	dlg.Request = d.sendRequest(dlg, wire.UPDATE, offer, wire.HeaderBuf{}.Add("Contact", contact).Add("Supported", "timer").
		Add("Session-Expires", wire.Number(max(in.SessionExpires, defaultSessionExpires))))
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
func (d *Dialogs) receiveUpdateResponse(dlg *model.Dialog, res *model.Message) {
	if res.Status < 300 {
		d.emitAnswer(dlg, res)
		d.emit(dlg, call.Confirmed{Leg: dlg.Id, Response: res})
	}
	d.endCorrection(dlg)
}

// endCorrection sends the withheld 200. It has no SDP if the 183 is known to have brought the answer.
func (d *Dialogs) endCorrection(dlg *model.Dialog) {
	in := dlg.Incoming
	if in.GetWithheld() == nil {
		return
	}
	content := in.Withheld
	if in.Pracked {
		content.Body.Media, dlg.Request = nil, nil
	}
	d.sendOK(dlg, in, content, 0)
}
