package shard

import (
	"errors"

	"holdfast/cluster"
	"holdfast/internal/model"
)

// The right to revoke the floor is looked up here, at each request, since the floors know no roles.

var (
	errRevokeNotAllowed = errors.New("the role lacks revoke-floor")
	errRevokeTooEarly   = errors.New("that needs cluster version 2")
)

// refusesRevoke reports whether a leg's Floor Revoke Request has been refused. A bridge passes it on to the floor that judges it.
func (c *core) refusesRevoke(leg uint64) bool {
	r := c.legs[leg]
	switch {
	case r == nil, c.grantsNoFloor:
		return true
	case c.env.Version() < cluster.Version2:
		return c.floors.RefuseRevoke(leg, errRevokeTooEarly)
	case !c.env.Role(r.User).Allows(model.RevokeFloor):
		return c.floors.RefuseRevoke(leg, errRevokeNotAllowed)
	}
	return false
}

// revokeFloor carries out an operator's order.
func (c *core) revokeFloor(order *model.Order) *model.Submitted {
	err := c.floors.Revoke(order.Session, order.Operator, c.now)
	c.flushFloor()
	switch {
	case err == nil:
		return &model.Submitted{Status: 200}
	case c.floors.Talker(order.Session) == "":
		return &model.Submitted{Status: 404, Cause: err.Error()}
	}
	return &model.Submitted{Status: 409, Cause: err.Error()}
}
