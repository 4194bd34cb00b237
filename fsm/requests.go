package fsm

import (
	"slices"

	"holdfast/internal/model"
)

// NeedsCurrentDirectory reports whether the answer to a first request may rest on something that this
// node's directory has yet to learn. If so, bring the directory up to date before Step takes the request.
func (c *Calls) NeedsCurrentDirectory(req *model.Message) bool {
	switch {
	case req.Preestablishes, req.Terminating:
		return c.reachesUnaffiliated(req)
	case req.Method == "SUBSCRIBE":
		return req.Group == "" && req.Session == 0
	case isStoredMessage(req): // A member may just have been told that it is affiliated. A receipt rests only on this shard's records.
		return !isReceipt(req)
	case isAdHocRequest(req):
		return !req.RaisesDistress() // A user may just have been told that its report is stored. Distress judges it when it comes.
	case req.Body.GetRegrouping() != nil:
		return false // The write is judged by the latest records.
	case req.Method != "INVITE":
		return req.Method == "REGISTER"
	case req.Body.GetInfo().GetCallingAlias() != "", req.Body.GetInfo().GetCallToAlias() == model.True:
		return true // An alias or a location may just have been confirmed to its user.
	case c.mayExceedGroupCalls(req):
		return true // The user may just have left a call in another shard.
	case req.Group != "":
		// A new prearranged call is refused if it finds its caller or all others missing. An emergency never is.
		g := c.env.Group(req.Group)
		restsOnOthers := g.GetPrearranged() || g.GetRegroup() != nil || c.regroups.RegroupOf(req.Group) != nil
		return g == nil && !c.isPartner(req.Group) || restsOnOthers && !c.raisesCondition(g, req)
	}
	unreachable := func(callee string) bool { return !c.env.Reachable(callee) && !c.dialsOut(req) }
	return slices.ContainsFunc(req.Body.GetRecipients().GetUris(), unreachable)
}

var (
	messageTooEarly = refusal{status: 501, warning: "short data and remote control need cluster version 2, and the cluster is at version 1"}
	adHocTooEarly   = refusal{status: 403, warning: adHocIsOff.warning + ": it needs cluster version 2"}
)

// isAtVersion1 reports whether a node of the first release may be a member. Its edge passes on requests
// that a later one refuses at that version, and as the next leader it could not carry on what they start.
func (c *Calls) isAtVersion1() bool {
	cluster, isVersioned := c.env.(versioned)
	return isVersioned && cluster.Version() < 2
}

// versioned is what an Environment may have beside its own methods. Without it, every procedure is served.
type versioned interface{ Version() int }

// requested gives the first request of a leg to its procedure.
func (c *Calls) requested(leg uint64, req *model.Message) {
	toPartner := c.isPartner(req.Group) && !c.isPartner(req.User) // One partner gets no way through us to another.
	switch r, refused := c.refuseInIsolation(req); {
	case refused:
		c.refuseButRaise(leg, r, req.User, c.groupNamedBy(req.User, req), req)
	case isStoredMessage(req) && c.isAtVersion1():
		c.refuse(leg, messageTooEarly)
	case isAdHocRequest(req) && c.isAtVersion1():
		c.refuse(leg, adHocTooEarly)
	case isStoredMessage(req):
		c.answerMessage(leg, c.judgeMessage(req, ""))
	case req.Method == "SUBSCRIBE":
		c.subscribe(leg, req)
	case c.reachesUnaffiliated(req):
		c.refuse(leg, notAffiliated)
	case isAdHocRequest(req):
		c.adHocRequested(leg, req)
	case req.Method == "MESSAGE" && req.Body.GetRegrouping() != nil && !req.Terminating && !req.Body.Info.HasIndications():
		c.regroupRequested(leg, req)
	case req.Method == "MESSAGE" && (req.Terminating || toPartner):
		c.passMessage(leg, req)
	case req.Method == "MESSAGE":
		c.groupMessage(leg, req)
	case req.Method == "REFER":
		c.refer(leg, c.referredBridge(req), req)
	case req.Preestablishes:
		c.preestablish(leg, req)
	case req.Terminating:
		c.terminatingCall(leg, req)
	case req.Session != 0:
		c.rejoin(leg, c.withOffer(req))
	case toPartner: // Its controlling function needs the client's offer.
		c.invited(leg, req, true)
	default:
		c.invited(leg, c.withOffer(req), false)
	}
}

// invited gives a client's INVITE for a new call to its procedure.
func (c *Calls) invited(leg uint64, req *model.Message, toPartner bool) {
	kind := req.Body.GetInfo().GetSessionType()
	unusable := c.mediaRules("").Screen(req.Body.GetMedia())
	switch {
	case unusable != nil:
		c.refuseButRaise(leg, notAcceptable(unusable), req.User, req.Group, req)
	case contradicts(req.Body.GetInfo()):
		c.refuseButRaise(leg, invalidCombination, req.User, req.Group, req)
	case toPartner:
		c.callPartnerGroup(leg, req)
	case req.Group != "" || kind == model.Chat || kind == model.Prearranged:
		c.callGroup(leg, req, req.Group)
	default:
		c.callUsers(leg, req, nil)
	}
}
