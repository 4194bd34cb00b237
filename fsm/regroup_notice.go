package fsm

import (
	"cmp"

	"holdfast/internal/model"
)

// Telling members that a regroup has been made or removed (TS 24.379 16.2.4, 16.3.2.4). A regroup of groups is announced by each of
// those, and a regroup of users by itself. As with distress, a member's record has what it knows, and it is sent the difference.

// maxNamedInNotice keeps a notice within one datagram. A larger regroup of users names only the receiver.
const maxNamedInNotice = 100

// announcedRegroup returns the regroup that the group's members should know of, or nil.
func (g *group) announcedRegroup() *model.Regroup {
	c := g.calls
	if config := c.regroups.RegroupOf(g.Id); config != nil {
		return config.Regroup
	}
	if r := c.regroups.Regroup(g.Id).GetRegroup(); len(r.GetUsers()) > 0 && r.RemovedAt == 0 {
		return r
	}
	return nil
}

// nextNotice returns the notice that is due, or nil. It is called only when that is about to be sent.
func (m *member) nextNotice(affiliated bool) (*model.MemberRequest, *model.Body) {
	c := m.calls
	wanted, known := m.group.announcedRegroup(), m.Notice
	switch {
	case known == nil && (wanted == nil || !affiliated || c.isPartner(m.User)), !c.enforcing:
		return nil, nil
	case known != nil && known.Incarnation != wanted.GetIncarnation():
		return m.notice(&model.Regrouping{Action: model.RemoveRegroup, Id: known.Id})
	}
	device := c.deviceAt(m.User, c.deviceOf(m.User, ""))
	registration := device.GetContact() + " " + device.GetCallId()
	if !affiliated { // So it is told again when it affiliates again (TS 24.379 16.2.4.3).
		registration = ""
	}
	if known.GetConfirmed() && known.Registration == registration {
		return nil, nil
	}
	m.Notice = &model.RegroupNotice{
		Id: wanted.Id, Incarnation: wanted.Incarnation, Registration: registration, Confirmed: !affiliated && known.Confirmed,
	}
	m.store()
	if m.Notice.Confirmed {
		return nil, nil
	}
	return m.notice(m.creation(wanted))
}

// notice holds one back while the opposite one, which a dead edge has sent, could still arrive after it.
func (m *member) notice(r *model.Regrouping) (*model.MemberRequest, *model.Body) {
	if late := m.Late.GetRegroupAction(); late != "" && late != r.Action {
		return nil, nil
	}
	return &model.MemberRequest{RegroupAction: r.Action}, &model.Body{Info: &model.Info{}, Regrouping: r}
}

// creation names the member's own group where an operator has named no preconfigured one, since a radio needs one that it knows.
func (m *member) creation(r *model.Regroup) *model.Regrouping {
	told := &model.Regrouping{
		Action: model.CreateRegroup, Id: r.Id, PreconfiguredGroup: r.PreconfiguredGroup, Groups: r.Groups, Users: r.Users,
	}
	if len(r.Groups) > 0 {
		told.PreconfiguredGroup = cmp.Or(r.PreconfiguredGroup, m.Group)
	}
	if len(r.Users) > maxNamedInNotice {
		told.Users = []string{m.User}
	}
	return told
}

func (m *member) noticeArrived(action string) {
	if action == model.RemoveRegroup {
		m.Notice = nil
	} else if m.Notice != nil {
		m.Notice.Confirmed = true
	}
	m.group.handOverLater()
}

// noticeAgain is for a member who has called a regrouped group, and so cannot have had the notice.
func (g *group) noticeAgain(user string) {
	r := g.announcedRegroup()
	if g.calls.env.User(user) == nil {
		return
	}
	m := g.ensureMember(user)
	if m.Notice == nil {
		m.Notice = &model.RegroupNotice{Id: r.Id, Incarnation: r.Incarnation}
	}
	m.Notice.Confirmed, m.RetryAt = false, 0
	m.store()
	g.reconcileMemberLater(user)
}
