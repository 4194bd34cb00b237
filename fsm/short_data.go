package fsm

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/codec/body"
	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
)

// Texts and statuses, to one user or to a group (TS 24.282 9.2.2, 14). short_data_receipt.go has their receipts.

const (
	// maxSignalling and maxPayload bound the parts as they are stored, in bytes. The latter allows for the framing, or for encryption.
	maxSignalling = 500
	maxPayload    = sds.MaxData + 250
	// maxRecipients is that of one message to a group.
	maxRecipients = 10_000
)

// The warnings of TS 24.282 4.9.2.
var (
	noDataGroup       = refusal{status: 404, warning: "163 the group identity indicated in the request does not exist"}
	notADataMember    = refusal{status: 403, warning: "116 user is not part of the MCData group"}
	nobodyAffiliated  = refusal{status: 403, warning: "198 no users are affiliated to this group"}
	partsMissing      = refusal{status: 403, warning: "199 expected MIME bodies not in the request"}
	noShortData       = refusal{status: 403, warning: "200 user not authorised to transmit data"}
	noDataInGroup     = refusal{status: 403, warning: "201 user not authorised to transmit data on this group identity"}
	dataTooLarge      = refusal{status: 403, warning: "203 message too large to send over signalling control plane"}
	undeterminedUser  = refusal{status: 403, warning: "204 unable to determine targeted user for one-to-one SDS"}
	groupHasNoData    = refusal{status: 403, warning: "206 short data service not allowed for this group"}
	targetNotAllowed  = refusal{status: 403, warning: "229 one-to-one MCData communication not authorised to the targeted user"}
	targetTakesNoData = refusal{status: 403, warning: "230 one-to-one MCData communication not authorised from this originating user"}

	notForPartners = refusal{status: 501, warning: "short data and remote control do not reach a partner system"}
	mailboxFull    = refusal{status: 480, warning: fmt.Sprint("the user has ", maxQueued, " messages waiting already")}
	groupTooLarge  = refusal{status: 403, warning: fmt.Sprint("a message can go to at most ", maxRecipients, " affiliated members")}
)

func malformed(err error) refusal { return refusal{status: 400, warning: err.Error()} }

// shortMessage is the parts of a request, as they came and as they were read. The payload is nil if only a client can read it.
type shortMessage struct {
	parts      []*model.Part
	signalling sds.Signalling
	payload    sds.Payload
}

func readShortMessage(b *model.Body) (m shortMessage, _ refusal, isRefused bool) {
	signalling, payload := body.Other(b, sds.SignallingType), body.Other(b, sds.PayloadType)
	if b.DataInfo == nil || signalling == nil || payload == nil {
		return m, partsMissing, true
	}
	m.parts = []*model.Part{
		{ContentType: sds.SignallingType, Content: signalling.Content}, {ContentType: sds.PayloadType, Content: payload.Content},
	}
	if len(signalling.Content) > maxSignalling || len(payload.Content) > maxPayload {
		return m, tooLarge(), true
	}
	var err error
	m.signalling, err = sds.ParseSignalling(signalling.Content)
	if err == nil && !sds.IsProtected(payload.Content) {
		m.payload, err = sds.ParsePayload(payload.Content)
	}
	if err != nil {
		return m, malformed(err), true
	}
	return m, tooLarge(), m.payload.Size() > sds.MaxData
}

func tooLarge() refusal {
	return dataTooLarge.because(fmt.Sprint("a message has at most ", sds.MaxData, " bytes of data"))
}

func (c *Calls) shortData(req *model.Message) verdict {
	if isReceipt(req) {
		return c.receipt(req)
	}
	m, r, isRefused := readShortMessage(req.Body)
	if isRefused {
		return refused(r)
	}
	if !c.env.Role(req.User).Allows(model.ShortData) {
		return refused(noShortData)
	}
	record := c.recordOf(req.User, m)
	switch kind := req.Body.DataInfo.RequestType; kind {
	case sds.OneToOne:
		return c.sendToUser(req, m, record)
	case sds.ToGroup:
		return c.sendToGroup(req, m, record)
	default:
		return refused(refusal{status: 501, warning: "of MCData, only the request-types " + sds.OneToOne + " and " + sds.ToGroup + " are served"})
	}
}

func (c *Calls) recordOf(sender string, m shortMessage) *model.StoredMessage {
	return &model.StoredMessage{
		Sender: sender, Name: m.signalling.Message.String(), ExpiresAt: c.now + c.env.System().MessageLifetimeOrDefault(),
		WantsDeliveryReceipt: m.signalling.WantsDelivery, WantsReadReceipt: m.signalling.WantsRead,
		Body: &model.Body{DataInfo: &model.Info{CallingUser: sender}, Others: m.parts},
	}
}

// sendToUser accepts a message for a user who is not registered too, since that one may be back in time.
func (c *Calls) sendToUser(req *model.Message, m shortMessage, record *model.StoredMessage) verdict {
	listed := req.Body.Recipients.GetUris()
	if len(listed) != 1 {
		return refused(undeterminedUser)
	}
	to, view := listed[0], c.view(req.User, model.AidCall)
	if c.env.Alias(to).In(view) != nil {
		holder, r := c.holderForData(req, to)
		if holder == "" || c.operator == "" { // A client must know whom it addresses, to choose its keys.
			return verdict{refusal: r, redirectTo: holder}
		}
		to = holder
	}
	switch {
	case c.isPartner(to):
		return refused(notForPartners)
	case !view.MayCall(to):
		return refused(targetNotAllowed)
	case (c.isBarred(to) || view.Hides(to)) && (req.Plain || c.operator != ""): // These address a group in the same way.
		return refused(noSuchUser.because(view.OrHidden("there is no such user or group")))
	case c.isBarred(to), view.Hides(to):
		return refused(unknownUser(view))
	case !c.env.Role(to).Allows(model.ShortData | model.ReceivePrivateCall):
		return refused(targetTakesNoData.because("the recipient's role has neither short-data nor receive-private-call"))
	case c.isMailboxFull(to):
		return refused(mailboxFull)
	}
	record.User, record.Body.DataInfo.RequestType = to, sds.OneToOne
	return c.acceptShortData(record, m, []string{to}, c.env.Memberships(req.User))
}

// holderForData returns the user whom a private call to the alias would reach, or else why there is none.
func (c *Calls) holderForData(req *model.Message, alias string) (string, refusal) {
	if !c.env.Role(req.User).Allows(model.AliasCall) {
		return "", notAuthorised.because("the role lacks alias-call")
	}
	holders, r := c.holdersOf(alias, req, &model.Info{})
	if len(holders) == 0 {
		return "", r
	}
	return holders[0], refusal{status: 300}
}

func (c *Calls) sendToGroup(req *model.Message, m shortMessage, record *model.StoredMessage) verdict {
	config := c.configFor(req.User, req.Group)
	if r, isRefused := c.refuseGroupData(req, config); isRefused {
		return refused(r)
	}
	for _, id := range m.payload.Statuses() {
		if config.StatusLabel(id) == "" {
			return refused(refusal{status: 403, warning: fmt.Sprint("the group defines no status ", id)})
		}
	}
	var members []string
	for _, user := range config.Members {
		if user != req.User && c.followsGroup(config, user) && !c.isPartner(user) {
			members = append(members, user)
		}
	}
	switch {
	case len(members) == 0:
		return refused(nobodyAffiliated)
	case len(members) > maxRecipients:
		return refused(groupTooLarge)
	}
	record.Group = config.Id
	record.Body.DataInfo.RequestType, record.Body.DataInfo.CallingGroup = sds.ToGroup, config.Id
	return c.acceptShortData(record, m, members, []string{config.Id})
}

// refuseGroupData asks no affiliation of a plain phone or of an operator, since neither can publish one.
func (c *Calls) refuseGroupData(req *model.Message, config *model.Group) (refusal, bool) {
	switch {
	case c.isPartner(req.Group):
		return notForPartners, true
	case config == nil, config.IsRemoved(), model.IsAdHocGroup(req.Group) && c.activeAdHoc(req.Group) == nil:
		return noDataGroup, true
	case config.Disabled:
		return groupDisabled, true
	case !config.HasMember(req.User):
		return notADataMember, true
	case config.NoShortData:
		return groupHasNoData, true
	case c.regroups.RegroupOf(config.Id) != nil:
		c.group(config.Id).noticeAgain(req.User)
		return isRegrouped, true
	case config.ListensOnly(req.User):
		return noDataInGroup, true
	}
	return notAffiliated, !req.Plain && c.operator == "" && !c.followsGroup(config, req.User)
}

// followsGroup reports whether a user is affiliated, or is in the group's call.
func (c *Calls) followsGroup(config *model.Group, user string) bool {
	if config.Affiliates(user, c.env.Affiliation(user)) {
		return true
	}
	g := c.groups[config.Id]
	return g != nil && len(c.legsIn(g.session, user)) > 0
}

// acceptShortData stores a message, unless it repeats one. groups are those that may say what a status means.
func (c *Calls) acceptShortData(record *model.StoredMessage, m shortMessage, users, groups []string) verdict {
	if old := c.messageNamed(record.Sender, record.Name); old != nil && old.isRepeatedBy(record) {
		return verdict{refusal: refusal{status: 202}, recipients: old.Recipients}
	}
	var statuses []string
	for _, id := range m.payload.Statuses() {
		statuses = append(statuses, c.describeStatus(record.Sender, id, groups))
	}
	record.Text = strings.Join(slices.DeleteFunc(append([]string{m.payload.Text()}, statuses...), isEmpty), "\n")
	c.storeMessage(record, users)

	// The trail has no text, since any token may read it.
	event := &model.AuditEvent{
		Kind: model.AuditEvent_MESSAGE_SENT, User: record.Sender, Group: record.Group, Others: strings.Fields(record.User),
		Detail: fmt.Sprintf("%s: %d bytes for %d", record.Name, cmp.Or(m.payload.Size(), len(m.parts[1].Content)), len(users)),
	}
	if len(statuses) > 0 {
		event.Kind, event.Detail = model.AuditEvent_STATUS_SENT, record.Name+": "+strings.Join(statuses, ", ")
	}
	c.audit(event)
	return verdict{refusal: refusal{status: 202}, recipients: record.Recipients}
}

// isRepeatedBy compares more than the IDs, so that a client which uses one twice loses no message by that.
func (m *storedMessage) isRepeatedBy(other *model.StoredMessage) bool {
	return m.Kind == other.Kind && m.User == other.User && m.Group == other.Group && m.Body.Others[1].EqualVT(other.Body.Others[1])
}

func isEmpty(text string) bool { return text == "" }

// describeStatus gives a status the label of the first group that defines it.
func (c *Calls) describeStatus(sender string, id uint16, groups []string) string {
	for _, group := range groups {
		if label := c.env.Group(group).StatusLabelFrom(sender, id); label != "" {
			return fmt.Sprintf("Status %d (%s)", id, label)
		}
	}
	return fmt.Sprint("Status ", id)
}
