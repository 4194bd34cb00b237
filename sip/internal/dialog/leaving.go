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
