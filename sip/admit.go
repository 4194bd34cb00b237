package sip

import (
	"cmp"
	"strings"
	"time"

	"holdfast/internal/model"
	"holdfast/sip/internal/dialog"
	"holdfast/sip/internal/wire"
)

// Admission: which requests go on to a shard, and to which. A request outside any dialog is called a first request.

// admit passes a request on, serves it here, or says why not.
func (e *Edge) admit(r *received, system *model.System) *wire.StatusError {
	switch {
	case !wire.IsAllowed(r.Method):
		return &wire.StatusError{Status: 405, Headers: wire.HeaderBuf{}.Add("Allow", wire.AllowedMethods)}
	case r.Method == wire.ACK:
		if r.Leg != 0 {
			_ = r.ReadBody() // An ACK cannot be refused, and it acknowledges even if its body is malformed.
			e.classifySender(r)
			e.forward(r.Message, model.SlotOf(r.Leg))
		}
		return nil
	case r.Method == wire.CANCEL:
		e.classifySender(r)
		e.forwarder.forwardCancel(r.Message, e.isExempt(r.Flow.Host()), time.Now())
		return nil
	}
	if err := cmp.Or(checkGatewayMethod(r), r.CheckExtensions(), e.shedEarly(r, system)); err != nil {
		return err
	}
	setsTimer := (r.Method == wire.INVITE || r.Method == wire.UPDATE) && r.SupportsTimer && r.SessionExpires != 0
	if setsTimer && r.SessionExpires < dialog.MinSessionExpires {
		return &wire.StatusError{Status: 422, Headers: wire.HeaderBuf{}.Add("Min-SE", wire.Number(dialog.MinSessionExpires))} // RFC 4028 9
	}

	switch r.Method {
	case wire.REGISTER, wire.PUBLISH, wire.MESSAGE: // These are never in a dialog, though some clients repeat our last tag.
		r.Leg = 0
		return e.admitFirst(r, system)
	case wire.INVITE, wire.SUBSCRIBE, wire.REFER:
		if !r.InDialog {
			return e.admitFirst(r, system)
		}
	case wire.OPTIONS:
		if !r.InDialog {
			return e.answerOptions(r, system)
		}
	}
	if r.Leg == 0 {
		return &wire.StatusError{Status: 481}
	}
	if err := r.ReadRequest(system); err != nil {
		return err
	}
	if err := e.readPosition(r); err != nil { // Only the shard knows the dialog's user, so it stores the position.
		return err
	}
	e.resolveNumbers(r)
	e.classifySender(r)
	if err := e.admitInDialogUnderLoad(r, system); err != nil {
		return err
	}
	e.forward(r.Message, model.SlotOf(r.Leg))
	return nil
}

// admitFirst handles a request outside any dialog. It checks the target, then the sender, and only then spends work on the body.
func (e *Edge) admitFirst(r *received, system *model.System) *wire.StatusError {
	if scheme := r.RequestURI.Scheme; scheme != "sip" && scheme != "sips" && scheme != "tel" {
		return &wire.StatusError{Status: 416}
	}
	if r.Method == wire.REGISTER {
		return e.register(r, system)
	}
	if r.Flow.Gateway != "" {
		return e.admitFromGateway(r, system)
	}
	target := targetOf(r, system)
	service := strings.EqualFold(target, system.ServiceIdentity)
	r.Session = model.ParseSessionUser(r.RequestURI.User)
	if model.IsRedirection(r.Session) {
		r.Session, service = 0, true
	}
	toSession := r.Session != 0 && (r.Method == wire.INVITE || r.Method == wire.SUBSCRIBE || r.Method == wire.REFER)
	r.Preestablishes = strings.EqualFold(target, system.PreestablishedIdentity) && (r.Method == wire.INVITE || r.Method == wire.REFER)
	dialled := !service && !toSession && !r.Preestablishes
	if dialled && r.Method != wire.INVITE && r.Method != wire.MESSAGE {
		return unknownTarget
	}
	if err := e.identify(r, system); err != nil {
		return err
	}
	if err := r.ReadRequest(system); err != nil {
		return err
	}
	if dialled && (r.Body.Info != nil || r.Body.DataInfo != nil) { // Served as a plain phone's, it would lose what its Info asks for.
		return unknownTarget
	}
	if err := e.admitFirstUnderLoad(r, system); err != nil {
		return err
	}
	if r.Contact == "" && (r.Method == wire.INVITE || r.Method == wire.SUBSCRIBE) {
		return wire.BadRequest("%s needs a Contact", r.Method)
	}

	switch {
	case dialled && r.Method == wire.MESSAGE:
		return e.admitStoredMessage(r, target, system)
	case r.isShortData(), r.isRemoteControl():
		return e.admitStoredMessage(r, "", system)
	}
	if err := cmp.Or(r.checkServed(), e.checkRequestType(r), e.readPosition(r)); err != nil {
		return err
	}
	if r.Flow.Partner != "" && r.isReport() {
		return &wire.StatusError{Status: 403, Cause: "a partner's users report to their own system"}
	}
	if r.Flow.Partner == "" && (r.Position != nil || r.isReport()) {
		e.noteLocation(r.Message, r.isReport())
	}

	e.resolveNumbers(r)
	var err *wire.StatusError
	switch {
	case r.isReport():
		return nil
	case r.Terminating:
		r.Session = 0
	case r.Method == wire.PUBLISH:
		return e.publish(r)
	case e.subscribesToDocuments(r):
		return e.admitDocumentSubscription(r)
	case r.Method == wire.SUBSCRIBE:
		err = e.routeSubscription(r)
	case r.isRegrouping():
		err = e.routeRegrouping(r)
	case e.isAdHoc(r):
		err = e.routeAdHoc(r)
	case r.Method == wire.MESSAGE:
		err = routeMessage(r)
	case r.Preestablishes, r.Method == wire.REFER:
	case service:
		e.routeCall(r)
	case dialled:
		err = e.routeDialled(r, target)
	}
	if err != nil {
		return err
	}
	e.followRegroup(r)
	r.Slot = slotOf(r.Message, e.cfg.Shards.Slot)
	e.forward(r.Message, r.Slot)
	return nil
}

// slotOf returns where a first request belongs.
func slotOf(req *model.Message, slot func(key string) uint32) uint32 {
	switch {
	case req.Session != 0:
		return model.SlotOf(req.Session)
	case req.Group != "":
		return slot(req.Group)
	}
	return slot(req.User)
}

var (
	unknownTarget = &wire.StatusError{Status: 404, Cause: "the Request-URI is no service or session of this system"}
	unknownCallee = &wire.StatusError{Status: 404, Cause: "the Request-URI is no user or group of this system"}
)

// targetOf returns the Request-URI as an identity.
func targetOf(r *received, system *model.System) string {
	if r.toAddress() {
		return wire.Canonical("sip:" + r.RequestURI.User + "@" + system.Domain)
	}
	return wire.Canonical(r.RequestURI.String())
}

// toAddress reports whether the Request-URI has an IP address where the domain belongs, as many clients write it.
func (r *received) toAddress() bool { return isIPAddress(r.RequestURI.Host) }

// routeCall finds the group of an MCPTT client's INVITE.
func (e *Edge) routeCall(r *received) {
	switch kind, listed := r.Body.Info.GetSessionType(), r.Body.Recipients.GetUris(); {
	case kind == model.Chat || kind == model.Prearranged || kind == "" && r.Body.Recipients == nil:
		r.Group = r.Body.Info.GetRequestUri()
	case kind != model.FirstToAnswer && len(listed) == 1 && e.knowsGroup(r, listed[0]):
		r.Group = listed[0] // Some clients call a group as they would a user.
	case r.Flow.Partner != "" && len(listed) == 0: // A controlling function names the one user whom it invites.
		r.Body.Recipients = &model.ResourceList{Uris: []string{r.Body.Info.GetRequestUri()}}
	}
}

// routeDialled reads a plain SIP phone's INVITE as the MCPTT request that it stands for.
func (e *Edge) routeDialled(r *received, target string) *wire.StatusError {
	callee := e.calleeOf(r, target)
	if callee == "" {
		return unknownCallee
	}
	e.routePlain(r, callee)
	return nil
}

// routePlain addresses an INVITE that has no Info to a user, a group or a telephone.
func (e *Edge) routePlain(r *received, callee string) {
	r.Plain, r.Body = true, &model.Body{Media: r.Body.Media}
	if e.knowsGroup(r, callee) {
		r.Group = callee
		return
	}
	r.Body.Recipients = &model.ResourceList{Uris: []string{callee}}
}

// checkRequestType refuses a MESSAGE that asks for a procedure which we lack, such as a call transfer (TS 24.379 annex F.1).
// One that also raises or cancels distress is served for that, and one that only passes through is for its receiver to judge.
func (e *Edge) checkRequestType(r *received) *wire.StatusError {
	info := r.Body.Info
	if r.Method != wire.MESSAGE || info.GetRequestType() == "" || info.HasIndications() {
		return nil
	}
	toPartnersGroup := r.Body.Recipients == nil && e.cfg.Directory.Partner(info.RequestUri) != nil
	if r.Terminating || toPartnersGroup {
		return nil
	}
	return &wire.StatusError{Status: 501, Cause: "this system does not serve the request-type " + info.RequestType}
}

func routeMessage(r *received) *wire.StatusError {
	if r.Body.Info == nil {
		accept := wire.HeaderBuf{}.Add("Accept", "multipart/mixed, application/vnd.3gpp.mcptt-info+xml")
		return &wire.StatusError{Status: 415, Cause: "a MESSAGE needs an MCPTT Info body or a location report", Headers: accept}
	}
	r.Group = r.Body.Info.RequestUri
	return nil
}

func (e *Edge) routeSubscription(r *received) *wire.StatusError {
	switch event := wire.FirstToken(r.Event); {
	case event == "presence" && r.Session == 0:
	case event == settingsEvent && r.Session == 0 && r.Flow.Partner == "":
		if !e.atVersion2() { // The first release would take it for a subscription to affiliations.
			return badEvent("poc-settings needs cluster version 2, and the cluster is at version 1", "presence, conference")
		}
	case event == "conference" && r.Session != 0:
	case event == "conference":
		r.Group = r.Body.Info.GetRequestUri()
		if r.Group == "" {
			return wire.BadRequest("conference state needs a session identity, or a group in the Info body")
		}
	default:
		return badEvent("", e.allowedEvents())
	}
	return nil
}

func badEvent(cause, allowed string) *wire.StatusError {
	return &wire.StatusError{Status: 489, Cause: cause, Headers: wire.HeaderBuf{}.Add("Allow-Events", allowed)}
}
