package shard

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	sipgo "github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/call/regroup"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// The verbs and the checks of ad hoc groups and regroups. In a script, "adhoc" names an ad hoc group that a radio has heard of.

// Everybody stands on one meridian, so many kilometres north of latitude 50. The area yard reaches from 9 km to 11.
const incidentSystem = `
settings: {private_max_talk_time: 10m, message_lifetime: 8m, adhoc: {max_participants: 4, hang_time: 10m, max_talk_time: 10m}}
roles:
  responder:
    allow: [private-call, receive-private-call, emergency-group-call, imminent-peril-call, emergency-alert, cancel-emergency-alert,
            adhoc-call, adhoc-alert, short-data]
  bystander: {allow: [adhoc-call, receive-private-call]}
groups:
  - {id: "sip:fire@x", members: ["sip:ann@x", "sip:dee@x", "sip:tim@x"], max_talk_time: 10m}
  - {id: "sip:med@x", members: ["sip:bob@x", "sip:dee@x", "sip:eve@x"], max_talk_time: 10m}
  - {id: "sip:form@x", type: prearranged, preconfigured_only: true, members: ["sip:ann@x"], hang_time: 10m, max_talk_time: 10m}
aliases:
  - {id: "sip:driver.1@x", users: ["sip:bob@x", "sip:eve@x"]}
  - {id: "sip:driver.2@x", users: ["sip:tim@x"]}
  - {id: "sip:chief@x", users: ["sip:eve@x"], callers: ["sip:dee@x"]}
  - id: sip:signaller@x
    users: ["sip:dee@x"]
    areas:
      - name: yard
        users: ["sip:dee@x"]
        geometry: {type: Polygon, coordinates: [[[7.9, 50.081], [8.1, 50.081], [8.1, 50.099], [7.9, 50.099], [7.9, 50.081]]]}
`

func newIncidentSim(t require.TestingT, seed uint64) *sim {
	s := newSim(t, seed)
	s.together = true
	s.provision(incidentSystem)
	return s
}

func (s *sim) provision(file string) {
	_, _, err := s.directory.Update(context.Background(), directory.Update{
		Edit: provision.File("", []byte(file), nil, false), Progress: func(string) {},
	})
	require.NoError(s.t, err)
}

// runErrands has an offer take the way that it would to another shard, so a node can die on each part of that.
func (s *sim) runErrands(b *batch) {
	for _, e := range b.regroupings {
		s.asLeader(2, func() {
			answer := s.core.env.writeRegrouping(context.Background(), e)
			s.asLeader(1, func() { s.core.stepAnswer(answer, s.now) })
			s.onStep()
		})
	}
	for _, e := range b.carries {
		s.asLeader(2, func() {
			s.core.answerQuery(&model.Query{Merge: e.Merge.CloneVT()}, s.now, func(r *model.Report) {
				s.asLeader(2, func() { s.core.stepAnswer(call.CarriedOver{Merge: e.Merge, Accepted: len(r.Merged.Calls) > 0}, s.now) })
			})
		})
	}
}

// incidentBeliefs is what a radio knows of ad hoc groups and regroups.
type incidentBeliefs struct {
	adHoc    string
	regroups map[string]bool
	removed  []string // The regroups of groups whose end it was told of. Their state went back to those groups.
	notices  int
	// told is the last Info that named an ad hoc group or a regroup, and explained is what the last final response added to its status.
	told      *model.Info
	explained string
}

func (b *incidentBeliefs) learn(content *model.Body) {
	if info := content.Info; model.IsAdHocGroup(info.GetCallingGroup()) {
		b.adHoc, b.told = info.CallingGroup, info
	} else if info.GetAssociatedGroup() != "" {
		b.told = info
	}
	r := content.Regrouping
	if r == nil {
		return
	}
	if b.regroups == nil {
		b.regroups = map[string]bool{}
	}
	b.regroups[content.Info.CallingGroup+" "+r.Id] = r.Action == model.CreateRegroup
	if r.Action == model.RemoveRegroup && r.Id != content.Info.CallingGroup {
		b.removed = append(b.removed, r.Id)
	}
	b.notices++
}

var warningNumber = regexp.MustCompile(`"(1\d\d) `)

func (b *incidentBeliefs) noteResponse(res *sipgo.Response, content *model.Body) {
	if method := res.CSeq().MethodName; res.StatusCode < 200 || method != "INVITE" && method != "MESSAGE" {
		return
	}
	b.explained = ""
	if number := warningNumber.FindStringSubmatch(res.String()); number != nil {
		b.explained = "/" + number[1]
	}
	if info := content.Info; res.StatusCode >= 300 && info.HasIndications() && info.AdHoc {
		b.explained += "/" + strings.ToLower(cmp.Or(info.Emergency, info.ImminentPeril, info.Alert).String())
	}
	if group := content.Info.GetCallingGroup(); model.IsAdHocGroup(group) {
		b.adHoc = group
	}
}

func (s *sim) groupNamed(name string) string {
	if name != "adhoc" {
		return id(name)
	}
	group := model.AdHocGroupID(1, "x")
	for _, name := range slices.Sorted(maps.Keys(s.radios)) {
		group = cmp.Or(s.radios[name].incident.adHoc, group)
	}
	return group
}

func idsIn(list string) (ids []string) {
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' }) {
		ids = append(ids, id(name))
	}
	return ids
}

// doIncident reports whether the verb was one of its own. Words such as "by=within:5000" and "list=bob,dee" shape a request.
func (r *simRadio) doIncident(verb string, args []string) bool {
	s, ctx := r.sim, context.Background()
	values := map[string]string{}
	for _, word := range args {
		key, value, _ := strings.Cut(word, "=")
		values[key] = value
	}
	switch verb {
	case "at":
		kilometres, _ := strconv.ParseFloat(args[0], 64)
		at := &model.Location{Position: &model.Position{Latitude: 50 + kilometres/111.32, Longitude: 8}, At: s.now}
		require.NoError(s.t, s.directory.PutLocations(ctx, map[string]*model.Location{r.user: at}))
	case "holds":
		wish := func(*model.Publication) *model.Presence {
			return &model.Presence{Listed: idsIn(strings.Join(args, ","))}
		}
		require.NoError(s.t, s.directory.Activate(ctx, r.user, s.now, wish))
	case "provisions":
		s.provision("settings: {private_max_talk_time: 10m, message_lifetime: 8m, adhoc: {" + strings.Join(args, " ") + "}}")
	case "invites", "sends":
		r.sendIncidentRequest(map[string]string{"invites": "INVITE", "sends": "MESSAGE"}[verb], args, values)
	case "changes":
		if d := r.call(); d != nil {
			msg := r.buildRequest(d, "INVITE", args)
			msg.Body.Info.Criteria = values["by"]
			msg.Body.Recipients = &model.ResourceList{Invited: idsIn(values["add"]), Released: idsIn(values["drop"])}
			r.reinvite(d, msg)
		}
	case "patches", "unpatches":
		asked := &model.Regrouping{Action: model.CreateRegroup, Id: id(args[0]), Groups: idsIn(values["groups"]), Users: idsIn(values["users"])}
		asked.PreconfiguredGroup = strings.Join(idsIn(values["like"]), "")
		if verb == "unpatches" {
			asked.Action = model.RemoveRegroup
		}
		if _, isOperator := values["anyway"]; isOperator { // As when an emergency is raised just after the check for one.
			_ = s.directory.Regrouping(ctx, regroup.Request{Regrouping: asked, Number: s.random.Uint64() | 1, At: s.now})
			break
		}
		r.request(r.newDialog("", ""), &model.Message{Method: "MESSAGE", Group: asked.Id, Body: &model.Body{Regrouping: asked}}, r.note)
	default:
		return false
	}
	return true
}

func (r *simRadio) sendIncidentRequest(method string, words []string, values map[string]string) {
	d := r.newDialog("", "")
	if name := values["to"]; name != "" {
		d.group = r.sim.groupNamed(name)
	}
	msg := r.buildRequest(d, method, words)
	info := msg.Body.Info
	info.Criteria, info.AssociatedGroup = values["by"], strings.Join(idsIn(values["via"]), "")
	info.AdHoc = d.group == "" || model.IsAdHocGroup(d.group)
	if listed := idsIn(values["list"]); listed != nil {
		msg.Body.Recipients = &model.ResourceList{Uris: listed}
	}
	if info.AdHoc && method == "INVITE" {
		info.SessionType = model.AdHoc
	}
	if slices.Contains(words, "alerted") {
		info.CallsAlerted = model.True
	}
	if slices.Contains(words, "session") {
		msg.Group, msg.Session = "", model.NewID(0, 12345)
		for _, session := range r.sim.stored().Sessions {
			msg.Session = session.Id
		}
	}
	if slices.Contains(words, "plainly") {
		msg.Plain, msg.Body.Info = true, nil
	}
	r.request(d, msg, r.note)
}

func groupName(group string) string {
	if model.IsAdHocGroup(group) {
		return "adhoc"
	}
	return nameOf(group)
}

func namesOf(ids []string) string {
	var names []string
	for _, id := range ids {
		names = append(names, nameOf(id))
	}
	return strings.Join(names, " ")
}

// incidentAnswers is answers, with what each user's last one added.
func (s *sim) incidentAnswers() string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(s.radios)) {
		if r := s.radios[name]; len(r.statuses) > 0 {
			parts = append(parts, name+" "+strings.Trim(fmt.Sprint(r.statuses), "[]")+r.incident.explained)
		}
	}
	return strings.Join(parts, ", ")
}

// incidentState is what an operator sees: the regroups, the members of the ad hoc groups, the distress and the calls.
func (s *sim) incidentState() string {
	var parts []string
	for _, g := range s.directory.Regroups() {
		parts = append(parts, nameOf(g.Id)+" = "+namesOf(slices.Concat(g.Regroup.Groups, g.Regroup.Users)))
	}
	for _, g := range s.core.calls.AdHocGroups() {
		parts = append(parts, "adhoc = "+namesOf(g.Members))
	}
	for _, e := range s.core.calls.Emergencies() {
		if e.Level != model.Normal {
			parts = append(parts, fmt.Sprint(strings.ToLower(e.Level.String()), " ", namesOf(e.Users), " in ", groupName(e.Group)))
		}
		if len(e.Alerts) > 0 {
			parts = append(parts, "alert "+namesOf(e.Alerts)+" in "+groupName(e.Group))
		}
	}
	var calls []string
	for _, session := range s.core.calls.Sessions() {
		calls = append(calls, groupName(session.Group)+": "+namesOf(session.Participants))
	}
	slices.Sort(calls)
	return strings.Join(append(parts, calls...), " | ")
}

// checkIncidentBeliefs requires that just the members of an ad hoc group believe in its distress, and just
// the affiliated members of a regroup know of it. It leaves out what a radio has raised or cancelled itself.
func (s *sim) checkIncidentBeliefs() {
	stored := s.stored()
	for _, r := range s.radios {
		log := excerpt{s, " " + nameOf(r.user) + " "}
		s.checkAdHocBeliefs(r, stored.Groups, stored.Members, log)
		for key, isBelieved := range r.incident.regroups {
			group, regroupID, _ := strings.Cut(key, " ")
			stands := s.directory.RegroupOf(group).GetId() == regroupID || group == regroupID && s.directory.Group(group).HasMember(r.user)
			require.False(s.t, isBelieved && !stands, "%s still believes in %s\n%v", r.user, key, log)
		}
		for _, g := range s.directory.Regroups() {
			for _, announcer := range announcersOf(g) {
				if announcer.Affiliates(r.user, s.directory.Affiliation(r.user)) {
					require.True(s.t, r.incident.regroups[announcer.Id+" "+g.Id], "%s does not know of %s\n%v", r.user, g.Id, log)
				}
			}
		}
	}
}

func announcersOf(regroup *model.Group) []*model.Group {
	if len(regroup.Constituents) == 0 {
		return []*model.Group{regroup}
	}
	return regroup.Constituents
}

// adHocGroupsLastChangedBy goes by the audit trail, since a group that is over has no record of who cancelled its distress.
func (s *sim) adHocGroupsLastChangedBy(user string) map[string]bool {
	groups := map[string]bool{}
	for _, chunk := range s.stored().Chunks {
		for _, e := range chunk.Events {
			if e.Kind == model.AuditEvent_EMERGENCY_CANCELLED || e.Kind == model.AuditEvent_IMMINENT_PERIL_CANCELLED {
				groups[e.Group] = e.User == user
			}
		}
	}
	return groups
}

func (s *sim) checkAdHocBeliefs(r *simRadio, states []*model.GroupState, members []*model.Member, log excerpt) {
	levels, alerts := map[string]model.Level{}, map[string]bool{}
	isOwn := s.adHocGroupsLastChangedBy(r.user)
	for _, state := range states {
		if state.AdHoc == nil {
			continue
		}
		report := s.core.calls.Group(state.Id)
		isOwn[state.Id] = state.Condition.By == r.user
		if !slices.Contains(report.Affiliated, r.user) {
			continue
		}
		levels[state.Id] = report.Level
		isDismissed := slices.ContainsFunc(members, func(m *model.Member) bool { return m.Group == state.Id && m.User == r.user && m.Dismissed })
		for _, user := range report.Alerts {
			alerts[state.Id+user] = !isDismissed
		}
	}
	for _, group := range slices.Concat(slices.Collect(maps.Keys(levels)), slices.Collect(maps.Keys(r.levels))) {
		if model.IsAdHocGroup(group) && !isOwn[group] {
			require.Equal(s.t, levels[group], r.levels[group], "%s is wrong about %s\n%v", r.user, group, log)
		}
	}
	for _, key := range slices.Concat(slices.Collect(maps.Keys(alerts)), slices.Collect(maps.Keys(r.alerts))) {
		isReceipt := strings.Count(key, "@") == 1
		if model.IsAdHocGroup(key) && !isReceipt && !strings.HasSuffix(key, r.user) {
			require.Equal(s.t, alerts[key], r.alerts[key], "%s is wrong about the alert %s\n%v", r.user, key, log)
		}
	}
}

// checkNoIncidentLeaks cancels all the distress that an operator sees, and removes the regroups. None may then come back,
// and no temporary group may have a record left.
func (s *sim) checkNoIncidentLeaks() {
	for _, e := range s.core.calls.Emergencies() {
		for _, action := range []model.Order_Action{model.Order_CANCEL_EMERGENCY, model.Order_CANCEL_ALERTS} {
			s.core.answerQuery(&model.Query{Order: &model.Order{Action: action, Group: e.Group}}, s.now, func(*model.Report) {})
		}
	}
	s.run(8 * model.Second)
	for _, g := range s.directory.Regroups() {
		s.radios["dee"].doIncident("unpatches", []string{nameOf(g.Id), "anyway"})
	}
	s.run(8 * model.Second)
	s.checkNothingLeaks()
	require.Empty(s.t, s.incidentState(), "%v", s)
	stored := s.stored()
	for _, g := range stored.Groups {
		require.NotNil(s.t, s.directory.Group(g.Id), "%s has a record left\n%v", g.Id, s)
	}
	for _, m := range stored.Members {
		require.True(s.t, s.directory.Group(m.Group) != nil && m.Notice == nil, "%v is left\n%v", m, s)
	}
	s.checkIncidentBeliefs()
}
