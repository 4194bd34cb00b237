package dialog

import (
	"slices"

	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// A BYE on a connection is sent once, and the call procedures have forgotten its leg. If that connection
// is lost, only the device's next registration shows where to send it again.

// Leaving returns a user's legs whose BYE has gone on a connection. They need a Repair when the user's bindings change.
func (d *Dialogs) Leaving(user string) []uint64 { return d.leaving[user] }

// awaitsNextConnection reports whether a response is our edge's word that a BYE has met a closed connection. To try that one
// again would use up the tries within a second, and a device may need longer to connect. So the BYE stays open until it times out.
func awaitsNextConnection(dlg *model.Dialog, res *model.Message) bool {
	isToDevice := dlg.Flow.Reliable() && !dlg.Flow.Intermediary()
	return res.Method == wire.BYE && res.Status == 480 && dlg.Established && isToDevice
}

func (d *Dialogs) noteLeaving(dlg *model.Dialog) {
	isLeaving := dlg.Request.GetMethod() == wire.BYE && dlg.Flow.Reliable()
	if isLeaving && !slices.Contains(d.leaving[dlg.User], dlg.Id) {
		d.leaving[dlg.User] = append(d.leaving[dlg.User], dlg.Id)
	}
}

func (d *Dialogs) forgetLeaving(dlg *model.Dialog) {
	switch legs := d.leaving[dlg.User]; {
	case !slices.Contains(legs, dlg.Id):
	case len(legs) == 1:
		delete(d.leaving, dlg.User)
	default:
		d.leaving[dlg.User] = slices.DeleteFunc(legs, func(leg uint64) bool { return leg == dlg.Id })
	}
}
