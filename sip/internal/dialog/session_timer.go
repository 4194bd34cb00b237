package dialog

import (
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// Session timers (RFC 4028).

func refreshDue(dlg *model.Dialog) int64 {
	if !isRunning(dlg) || dlg.Interval == 0 || !dlg.WeRefresh {
		return 0
	}
	return dlg.RefreshedAt + dlg.Interval/2
}

// negotiateTimer chooses the session timer for the peer's request (RFC 4028 9).
func negotiateTimer(in *model.Incoming, req *model.Message) {
	if !req.SupportsTimer {
		// A proxy that keeps state has added the header, and will drop the call unless we refresh it. Such a sender
		// would not understand a 422, and we may not raise the interval, so one that is too short is passed over.
		if req.SessionExpires >= MinSessionExpires {
			in.SessionExpires, in.WeRefresh, in.TimerUnsupported = req.SessionExpires, true, true
		}
		return
	}
	in.SessionExpires, in.WeRefresh = req.SessionExpires, req.Refresher == "uas"
	if in.SessionExpires == 0 {
		in.SessionExpires = max(defaultSessionExpires, req.MinSe)
	}
}

// startTimer starts the negotiated timer, and adds it to the headers of our 200.
func (d *Dialogs) startTimer(dlg *model.Dialog, in *model.Incoming, headers wire.HeaderBuf) wire.HeaderBuf {
	dlg.Interval, dlg.WeRefresh, dlg.RefreshedAt = int64(in.SessionExpires)*model.Second, in.WeRefresh, d.now
	if dlg.Interval == 0 {
		return headers
	}
	refresher := ";refresher=uac"
	if dlg.WeRefresh {
		refresher = ";refresher=uas"
	}
	if !in.TimerUnsupported {
		headers = headers.Add("Require", "timer")
	}
	return headers.Add("Session-Expires", wire.Number(in.SessionExpires), refresher)
}

// offerTimer returns the headers that keep the session timer as it is through a re-INVITE of ours.
func offerTimer(dlg *model.Dialog) wire.HeaderBuf {
	if dlg.Interval == 0 {
		return nil
	}
	refresher := ";refresher=uas"
	if dlg.WeRefresh {
		refresher = ";refresher=uac"
	}
	return wire.HeaderBuf{}.Add("Session-Expires", wire.Number(uint32(dlg.Interval/model.Second)), refresher)
}

// adoptTimer takes the session timer from the 2xx to our INVITE (RFC 4028 7.2).
func (d *Dialogs) adoptTimer(dlg *model.Dialog, res *model.Message) {
	dlg.Interval, dlg.WeRefresh, dlg.RefreshedAt = 0, res.Refresher != "uas", d.now
	if res.SessionExpires != 0 {
		dlg.Interval = int64(max(res.SessionExpires, MinSessionExpires)) * model.Second
	}
}
