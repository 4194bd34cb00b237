package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// An operator's orders: to end a call, or to cancel an emergency or alerts.

// Execute carries out an operator's order, and reports whether there was anything to do.
func (c *Calls) Execute(order *model.Order, now int64) (_ []call.Effect, done bool) {
	c.now, c.operator = now, order.Operator
	defer func() { c.operator = "" }()
	s, g := c.sessions[order.Session], c.groups[order.Group]
	if s != nil {
		g = s.group
	}
	switch action := order.Action; {
	case action == model.Order_END_CALL && s != nil:
		c.endSession(s, byAdministrator())
	case action == model.Order_CANCEL_ALERTS && g != nil && g.alerts > 0:
		c.endAlerts(g)
	case action != model.Order_CANCEL_EMERGENCY:
		return nil, false
	case g != nil && g.Condition.Level != model.Normal:
		c.cancelCondition(g, "", false)
	case g == nil && s != nil && s.Condition.Level != model.Normal:
		c.cancelPrivateEmergency(s, "")
		for _, p := range sorted(s.participants) {
			if p.joined() {
				c.addMediaLeg(p, false)
				c.requestReconcile(p)
			}
		}
	default:
		return nil, false
	}
	return c.drain(), true
}

func byAdministrator() *model.Info { return &model.Info{ReleaseReason: administratorAction} }
