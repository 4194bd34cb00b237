package fsm

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"holdfast/internal/directory/agency"
	"holdfast/internal/model"
)

// One user asks another's radio to make a call, to select a group, or to call back (TS 24.379 10.1.5, 11.1.7, 10.1.4, 11.1.5).
// We check the request and pass it on. The radio acts, with its own user's rights, and its response comes back the same way.

const (
	// remoteLifetime is short, since a radio that began to transmit long after it was asked to would surprise everybody.
	remoteLifetime = 30 * model.Second
	// maxRemoteValue bounds a value that we pass on unread, in bytes.
	maxRemoteValue = 64
)

var remoteRights = map[model.Remote]struct {
	right   model.Right
	aid     model.Aid
	warning string
}{
	model.CallBackRequest:   {model.CallBack, model.AidCall, "151 user not authorised to make a private call call-back request"},
	model.CallBackCancel:    {model.CallBack, model.AidCall, "152 user not authorised to make a private call call-back cancel request"},
	model.GroupChange:       {model.RemoteGroupChange, model.AidControl, "155 user not authorised to change user's selected group"},
	model.RemoteGroupCall:   {model.RemoteCall, model.AidControl, "157 user not authorised to request a remotely initiated group call"},
	model.RemotePrivateCall: {model.RemoteCall, model.AidControl, "158 user not authorised to request a remotely initiated private call"},
}

// remoteControl handles a request or a response. name is that of an operator's submission, or "".
func (c *Calls) remoteControl(req *model.Message, name string) verdict {
	if c.messageNamed(req.User, name) != nil {
		return verdict{refusal: refusal{status: 200}, recipients: 1}
	}
	procedure, isResponse := req.Body.Info.Remote()
	info, err := passedInfo(req.Body.Info, req.User)
	if err != nil {
		return refused(malformed(err))
	}
	listed := req.Body.Recipients.GetUris()
	needs := remoteRights[procedure]
	forbidden, view := refusal{status: 403, warning: needs.warning}, c.view(req.User, needs.aid)
	switch {
	case !isResponse && !c.env.Role(req.User).Allows(needs.right):
		return refused(forbidden)
	case len(listed) != 1:
		return refused(undeterminedCalledUser)
	case c.isPartner(listed[0]):
		return refused(notForPartners)
	case !isResponse && !view.MayCall(listed[0]):
		return refused(forbidden.because("the user is not in the sender's may_call list"))
	case c.isBarred(listed[0]), view.Hides(listed[0]) && (!isResponse || c.view(listed[0], needs.aid).Hides(req.User)):
		return refused(unknownUser(view)) // A response may go to whoever could have asked.
	}
	target := listed[0]
	if r, isRefused := c.refuseRemoteSubject(procedure, target, info, view); isRefused && !isResponse {
		return refused(r)
	}
	switch isRegistered := len(c.env.Devices(target)) > 0; {
	case !isRegistered && isResponse: // An operator asks in the name of a user who need have no radio, and reads the trail.
		c.auditRemote(info, target)
		return verdict{refusal: refusal{status: 200}}
	case !isRegistered:
		return refused(unavailable.because("the user is not registered"))
	}
	// Nobody can affiliate to a patch, so a radio that selected one would drop its own group and hear nothing.
	if own := c.env.Group(info.CallingGroup).OwnGroup(target, c.env.Affiliation(target)); own != nil && !isResponse {
		info.CallingGroup = own.Id
	}
	if procedure == model.GroupChange && !isResponse && !c.followsGroup(c.env.Group(info.CallingGroup), target) {
		info.AffiliationRequired = model.True
	}
	c.storeMessage(&model.StoredMessage{
		Kind: model.StoredMessage_REMOTE, Sender: req.User, User: target, Group: info.CallingGroup, Name: name,
		Body: &model.Body{Info: info}, ExpiresAt: c.now + remoteLifetime,
	}, []string{target})
	c.auditRemote(info, target)
	return verdict{refusal: refusal{status: 200}, recipients: 1}
}

// passedInfo returns what the other radio is told: only what belongs to the procedure, and the sender who has authenticated.
func passedInfo(asked *model.Info, sender string) (*model.Info, error) {
	procedure, isResponse := asked.Remote()
	info := &model.Info{CallingUser: sender, RequestType: procedure.Request()}
	if isResponse {
		info.RequestType, info.ResponseType = "", procedure.Response()
	}
	switch procedure {
	case model.RemoteGroupCall, model.GroupChange:
		info.CallingGroup = cmp.Or(asked.RequestUri, asked.CallingGroup)
	case model.RemotePrivateCall:
		info.CalledParty, info.RemoteCallCommencement = asked.CalledParty, asked.RemoteCallCommencement
	case model.CallBackRequest:
		info.Urgency, info.TimeOfRequest = asked.Urgency, asked.TimeOfRequest
	}
	switch isCall := procedure == model.RemoteGroupCall || procedure == model.RemotePrivateCall; {
	case isCall && isResponse:
		info.RemoteCallOutcome = asked.RemoteCallOutcome
	case isCall:
		info.NotifyRemoteUser, info.RemoteCallPriority = asked.NotifyRemoteUser, asked.RemoteCallPriority
	case procedure == model.GroupChange && isResponse:
		info.GroupChangeOutcome = asked.GroupChangeOutcome
	}
	return info, checkRemoteValues(info)
}

func checkRemoteValues(info *model.Info) error {
	switch {
	case !slices.Contains([]string{"", "low", "normal", "high"}, info.Urgency):
		return errors.New("the urgency is not low, normal or high")
	case !slices.Contains([]string{"", model.Success, model.Fail}, info.RemoteCallOutcome+info.GroupChangeOutcome):
		return errors.New("the outcome is neither success nor fail")
	case max(len(info.TimeOfRequest), len(info.RemoteCallPriority), len(info.RemoteCallCommencement)) > maxRemoteValue:
		return errors.New("time-of-request, ric-app-level-priority and ric-commencement-mode have at most 64 bytes each")
	}
	return nil
}

// refuseRemoteSubject checks the group or the callee that a request names.
func (c *Calls) refuseRemoteSubject(procedure model.Remote, target string, info *model.Info, view agency.View) (refusal, bool) {
	if procedure == model.RemotePrivateCall {
		return undeterminedCalledUser.because("the request names no other user to call"), info.CalledParty == "" || info.CalledParty == target
	}
	if procedure != model.RemoteGroupCall && procedure != model.GroupChange {
		return refusal{}, false
	}
	switch config := view.Group(info.CallingGroup); {
	case c.isPartner(info.CallingGroup):
		return notForPartners, true
	case config == nil:
		return noSuchGroup, true
	case config.Disabled:
		return groupDisabled, true
	case config.PreconfiguredOnly:
		return onlyPreconfigured, true
	case !config.HasMember(target):
		return notAffiliated.because("the user is not a member of the group"), true
	default:
		return notAffiliated, procedure == model.RemoteGroupCall && !c.followsGroup(config, target)
	}
}

func (c *Calls) auditRemote(info *model.Info, target string) {
	procedure, isResponse := info.Remote()
	words := []string{string(procedure), info.Urgency, info.RemoteCallOutcome, info.GroupChangeOutcome}
	if info.NotifyRemoteUser == model.False {
		words = append(words, "without telling the user")
	}
	event := &model.AuditEvent{
		Kind: model.AuditEvent_REMOTE_REQUESTED, User: info.CallingUser, Others: slices.DeleteFunc([]string{target, info.CalledParty}, isEmpty),
		Group: info.CallingGroup, Detail: strings.Join(slices.DeleteFunc(words, isEmpty), ", "),
	}
	if isResponse {
		event.Kind = model.AuditEvent_REMOTE_ANSWERED
	}
	c.audit(event)
}
