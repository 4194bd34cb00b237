package fsm

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/call"
	"holdfast/internal/model"
)

// refusal is a final response with the warning of TS 24.379 4.4.2, if it has one.
type refusal struct {
	status  uint32
	warning string
	cause   string // For the audit trail, where the procedure gives the client no warning.
	// explanation is a second warning, for a first that has the standard's fixed words.
	explanation string
	info        *model.Info
	raised      bool // The distress that the request asked for stands, in spite of the refusal.
}

var (
	falsePriority = refusal{status: 403, cause: "it has an emergency's priority, and there is no emergency"}
	callEnded     = refusal{status: 404, cause: "the call that it asks to rejoin has ended"}
	noSuchUser    = refusal{status: 404, cause: "there is no such user"}
	aliasAsUser   = refusal{status: 404, cause: "that is a functional alias, and the request called it as a user"}
	timedOut      = refusal{status: 408, cause: "nobody answered in time"}
	unavailable   = refusal{status: 480, cause: "nobody could be reached"}
	// The standard's 404 would not tell these from an unknown user.
	notRegistered = refusal{status: 480, cause: "the callee is not registered, or none of its devices for private calls can be reached"}

	onlyCallsRaise = refusal{status: 403, warning: "an emergency or imminent peril is asked for by a call, and not by a MESSAGE"}
	// useDevice is a participating function's word that no pre-established session can take a call.
	useDevice        = refusal{status: 380}
	noPreestablished = refusal{status: 404, warning: "the user has no such pre-established session"}
	inUse            = refusal{status: 486, warning: "the pre-established session is in use"}
	partnerSilent    = refusal{status: 504, warning: "the partner system did not say who holds the alias"}
	controllerSilent = refusal{status: 504, warning: "the controlling function did not answer"}

	notAuthorised       = refusal{status: 403, warning: "100 function not allowed due to user authorisation"}
	noSuchFunction      = refusal{status: 403, warning: "100 function not allowed due to local policy"}
	tooManyAffiliations = refusal{status: 486, warning: "102 too many simultaneous affiliations"}
	tooManyGroupCalls   = refusal{status: 486, warning: "103 maximum simultaneous MCPTT group calls reached"}
	noPrivateCalls      = refusal{status: 403, warning: "107 user not authorised to make private calls"}
	noSuchGroup         = refusal{status: 404, warning: "113 group document does not exist"}
	groupDisabled       = refusal{status: 403, warning: "115 group is disabled"}
	notAMember          = refusal{status: 403, warning: "116 user is not part of the MCPTT group"}
	isPrearranged       = refusal{status: 404, warning: "117 the group identity indicated in the request is a prearranged group"}
	isChat              = refusal{status: 404, warning: "118 the group identity indicated in the request is a chat group"}
	notAffiliated       = refusal{status: 403, warning: "120 user is not affiliated to this group"}
	tooManyParticipants = refusal{status: 486, warning: "122 too many participants"}
	noAutomatic         = refusal{status: 403, warning: "125 user not authorised to make private call with automatic commencement"}
	noManual            = refusal{status: 403, warning: "126 user not authorised to make private call with manual commencement"}
	calleeNotAuthorised = refusal{status: 403, warning: "127 user not authorised to be called in private call"}
	noSuchCall          = refusal{status: 404, warning: "137 the indicated group call does not exist"}
	noConferenceState   = refusal{status: 403, warning: "138 subscription of conference events not allowed"}
	noForcedAnswer      = refusal{status: 403, warning: "143 not authorised to force auto answer"}
	calleeNotAllowed    = refusal{status: 403, warning: "144 user not authorised to call this particular user"}
	noneMayBeCalled     = refusal{
		status: 403, warning: "153 user not authorised to call any of the users requested in the first-to-answer call",
	}
	noFirstToAnswer        = refusal{status: 403, warning: "156 user not authorised to originate a first-to-answer call"}
	undeterminedCalledUser = refusal{status: 403, warning: "145 unable to determine called party"}
	invalidCombination     = refusal{status: 403, warning: "150 invalid combinations of data received in MIME body"}
)

// These are for calls to telephones.
var (
	noPhoneCalls     = refusal{status: 403, warning: "100 function not allowed due to user authorisation: the role lacks phone-call"}
	notInternational = refusal{status: 404, warning: "only an international number can be dialled: a plus sign and up to 15 digits"}
	noGateway        = refusal{status: 404, warning: "no telephone gateway has a prefix of this number"}
	noTransit        = refusal{status: 403, warning: "a call from a gateway or a partner cannot leave through a gateway"}
)

// These come from a draft of TS 24.379 10.1.2.4.1.2, and a setting leaves them out.
const (
	onlyAlertAuthorised = "129 group not authorised for emergency group call, authorised for emergency alert"
	neitherAuthorised   = "130 group not authorised for emergency group call, not authorised for emergency alert"
	groupNotAuthorised  = "131 group not authorised for emergency group call"
	alertNotAuthorised  = "132 emergency group call authorised, emergency alert not authorised"
	notCancelled        = "133 in-progress emergency group state not cancelled"
	onlyAlertCancelled  = "134 in-progress emergency group state not cancelled, emergency alert cancelled"
)

const (
	sessionExists = "123 MCPTT session already exists"
	infoPending   = "149 SIP INFO request pending"
)

// lacksRight refuses to raise or cancel distress. The standard has no warning for that, only an Info that says what stands.
func lacksRight(info *model.Info) refusal {
	return refusal{status: 403, info: info, cause: "the user's role or the group does not allow that distress to be raised or cancelled"}
}

// because gives the audit trail a cause that the client's warning does not say.
func (r refusal) because(cause string) refusal {
	r.cause = cause
	return r
}

// explained tells the client too what was wrong.
func (r refusal) explained(explanation string) refusal {
	r.explanation = explanation
	return r
}

// targetOf returns whom the request on a leg asks for. After a takeover, that of a private call is not known.
func (c *Calls) targetOf(leg uint64) string {
	if p, ok := c.legs[leg].(*participant); ok {
		return cmp.Or(p.session.Group, p.session.called)
	}
	if leg == c.request.Leg && c.request.Request != nil {
		return c.request.Request.Target()
	}
	return ""
}

func (c *Calls) refuse(leg uint64, r refusal) {
	content := &model.Content{Body: &model.Body{Info: r.info}, Warnings: warnings(r.warning, r.explanation)}
	if r.raised {
		content.Warnings = warnings(r.warning, r.explanation, raisedAnyway)
	}
	if r.raised && model.IsAdHocGroup(c.distress.group) { // Its sender needs the ID to cancel what it has raised.
		content.Body.Info = &model.Info{CallingGroup: c.distress.group}
	}
	if r.info != nil && c.concernsAdHoc(leg) {
		r.info.AdHoc = true
	}
	refuse := call.Refuse{Leg: leg, Status: r.status, Content: content, Target: c.targetOf(leg), Cause: r.cause}
	if leg == c.distress.leg {
		refuse.Group = c.distress.group
	}
	c.emit(refuse)
}

// response stands in for a failure that the peer did not send itself.
func (r refusal) response() *model.Message {
	return &model.Message{Status: r.status, Warnings: warnings(r.warning)}
}

// passRefusal gives a leg the failure that another leg has given us.
func (c *Calls) passRefusal(leg uint64, res *model.Message) {
	status := passedStatus(res.Status)
	if status == res.Status {
		c.emit(call.Refuse{
			Leg: leg, Status: status, Reason: res.Reason, Content: forwarded(res), Target: c.targetOf(leg), Cause: calleeCause(res),
		})
		return
	}
	cause := warnings(fmt.Sprintf("the other side answered %d", res.Status))
	content := &model.Content{Warnings: slices.Concat(res.Warnings, cause)}
	c.emit(call.Refuse{Leg: leg, Status: status, Content: content, Target: c.targetOf(leg)})
}

// calleeCause is for a failure that has no warning. It may be the other side's own, or stand in for one that never came.
func calleeCause(res *model.Message) string {
	if len(res.Warnings) > 0 {
		return ""
	}
	switch res.Status {
	case 408:
		return "the other side did not answer in time"
	case 480:
		return "the other side is unavailable"
	case 486, 600:
		return "the other side is busy"
	case 488, 606:
		return "the other side takes none of the codecs, or not the encryption"
	case 603:
		return "the other side declined"
	}
	return "the other side refused the call"
}

// passedStatus replaces a status that is about our own request, and is invalid without a header
// that means nothing on another leg: Contact, a challenge, Allow, Min-SE and the like (RFC 3261 21).
func passedStatus(status uint32) uint32 {
	switch status {
	case 401, 407, 494:
		return 403
	case 415:
		return 488
	case 405, 417, 420, 421, 422, 423, 469, 489:
		return 500
	}
	if status/100 == 3 {
		return 480
	}
	return status
}

// forwarded passes a callee's response on, with no reason of ours.
func forwarded(res *model.Message) *model.Content {
	return &model.Content{Verbatim: res.Verbatim, Warnings: res.Warnings}
}

// warnings passes over empty texts.
func warnings(texts ...string) (list []*model.Warning) {
	for _, text := range texts {
		if text != "" {
			list = append(list, &model.Warning{Code: 399, Text: text})
		}
	}
	return list
}

// reachedClient reports whether a status comes from a client that took our request in.
func reachedClient(status uint32) bool { return status != 408 && status != 480 && status/100 != 5 }

// Another system's warnings are known by their numbers alone.
func saysNotAffiliated(w *model.Warning) bool { return strings.HasPrefix(w.Text, "120 ") }
func promisesInfo(w *model.Warning) bool      { return strings.HasPrefix(w.Text, "149 ") }

// wantsOnlySDP reports whether a failure may be a plain SIP phone's answer to a multipart body.
func wantsOnlySDP(res *model.Message) bool { return res.Status == 415 || res.Plain }
