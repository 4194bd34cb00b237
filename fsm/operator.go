package fsm

import (
	"holdfast/internal/call"
	"holdfast/internal/model"
)

// An operator's orders: to end a call, to cancel an emergency or alerts, or to acknowledge them.

// Execute carries out an operator's order, and reports whether there was anything to do.
func (c *Calls) Execute(order *model.Order, now int64) (_ []call.Effect, done bool) {
	c.now, c.operator = now, order.Operator
	defer func() { c.operator = "" }()
	s, g := c.sessions[order.Session], c.groups[order.Group]
	if s != nil {
		g = c.groups[s.Group]
	}
	switch action := order.Action; {
	case order.Revision != "" && order.Revision != c.distressOf(order).revision():
	case action == model.Order_ACKNOWLEDGE:
		done = c.acknowledge(order)
	case action == model.Order_END_CALL && s != nil:
		s.end(byAdministrator())
		done = true
	case action == model.Order_CANCEL_ALERTS && g != nil:
		done = g.alerts > 0
		g.endAlerts()
	case action == model.Order_CANCEL_EMERGENCY && s != nil:
		done = s.kind.cancelByOperator()
	case action == model.Order_CANCEL_EMERGENCY && g != nil:
		done = g.cancelByOperator()
	case action == model.Order_CANCEL_EMERGENCY && c.isolation != nil:
		done = c.cancelInFormerCall(order.Session)
	}
	return c.drain(), done
}

func byAdministrator() *model.Info { return &model.Info{ReleaseReason: administratorAction} }
