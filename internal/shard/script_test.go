package shard

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
	"holdfast/media"
)

// Scripts say what users do, as in "ann join chat emergency; bob leave". Commands
// joined by "&" happen at the same instant.

func (s *sim) play(script string) {
	for step := range strings.SplitSeq(script, ";") {
		for command := range strings.SplitSeq(step, "&") {
			if words := strings.Fields(command); len(words) > 0 {
				s.do(words[0], words[1], words[2:])
			}
		}
		s.run(8 * model.Second)
	}
}

func (s *sim) do(who, verb string, args []string) {
	s.logf("--- %s %s %v", who, verb, args)
	if who == "wait" {
		s.run(map[string]int64{"minute": model.Minute, "hour": 60 * model.Minute}[verb])
		return
	}
	if who == "limit" {
		s.limitGroupCalls()
		return
	}
	r := s.radios[who]
	// Behind NAT, a radio is the harder case if it does not know that its node is gone.
	if living := s.living(); !r.home.alive && len(living) > 0 && !r.behindNAT() && !s.island.cutsOff(r.home) {
		r.register(living[0])
	}
	switch d := r.call(); verb {
	case "join":
		d = r.newDialog("", id(args[0]))
		r.request(d, r.buildRequest(d, "INVITE", args[1:]), r.note)
	case "preestablish":
		d = r.newDialog("", "")
		msg := r.buildRequest(d, "INVITE", nil)
		d.preestablished, msg.Preestablishes = true, true
		r.request(d, msg, r.note)
	case "call", "refer":
		d = r.newDialog("", "")
		msg := r.buildRequest(d, "INVITE", args[1:])
		msg.Body.Recipients = &model.ResourceList{}
		for name := range strings.SplitSeq(args[0], ",") {
			msg.Body.Recipients.Uris = append(msg.Body.Recipients.Uris, id(name))
		}
		if len(msg.Body.Recipients.Uris) > 1 {
			msg.Body.Info.SessionType = model.FirstToAnswer
		}
		if session := r.preestablishedSession(); verb == "refer" && session != nil {
			msg.Method = "REFER"
			r.refer(session, msg)
		} else if verb == "call" {
			r.request(d, msg, r.note)
		}
	case "message":
		d = r.newDialog("", id(args[0]))
		r.request(d, r.buildRequest(d, "MESSAGE", args[1:]), r.note)
	case "reinvite":
		if d != nil {
			r.reinvite(d, r.buildRequest(d, "INVITE", args))
		}
	case "cancel":
		d = r.dialogs[len(r.dialogs)-1]
		cancel := r.inviting(d).CloneVT()
		cancel.Method, cancel.User, cancel.Body = "CANCEL", "", nil
		r.request(d, cancel, nil)
	case "leave":
		if d != nil && d.preestablished {
			r.refer(d, &model.Message{Method: "REFER", Leaves: true, ReferredSession: model.SessionIn(d.session)})
			d.disconnect()
		} else if d != nil {
			r.hangUp(d)
		}
	case "press":
		if d != nil {
			r.press(d, 4)
		}
	case "watch":
		msg := &model.Message{Method: "SUBSCRIBE", Event: "presence", Expires: new(uint32(600))}
		if len(args) > 0 {
			msg.Event, msg.Group = "conference", id(args[0])
		}
		r.request(r.newDialog("", ""), msg, r.note)
	case "affiliate":
		var groups []string
		for _, name := range args {
			groups = append(groups, id(name))
		}
		r.affiliate(groups...)
	case "will":
		r.answers = args[0]
	case "moves":
		r.register(s.nodes[0])
	case "hides":
		r.sentTo = map[*simNode]bool{r.home: true}
	case "is":
		r.deaf, r.correctable, r.timer = args[0] == "deaf", args[0] == "correctable", args[0] == "timed"
	default:
		require.True(s.t, r.doMessage(verb, args) || r.doIncident(verb, args), "no such verb: %s", verb)
	}
}

// buildRequest builds a request from words such as "emergency", "no-alert" and "talk".
func (r *simRadio) buildRequest(d *simDialog, method string, words []string) *model.Message {
	has := func(word string) bool { return slices.Contains(words, word) }
	indication := func(word string) model.Indication {
		if has(word) || has("no-"+word) {
			return model.Indicate(has(word))
		}
		return model.Absent
	}
	info := &model.Info{Emergency: indication("emergency"), ImminentPeril: indication("peril"), Alert: indication("alert"),
		Broadcast: indication("broadcast")}
	msg := &model.Message{Method: method, Group: d.group, Body: &model.Body{Info: info}}
	for _, word := range words {
		if user, ok := strings.CutPrefix(word, "of-"); ok {
			info.OriginatedBy = id(user)
		}
	}
	if method == "INVITE" {
		msg.Body.Media = r.sdp(d, has("talk"))
	}
	spoil(msg, has)
	switch {
	case has("bare"):
	case has("emergency"):
		msg.Priority = model.Emergency.Enum()
	case has("peril"):
		msg.Priority = model.ImminentPeril.Enum()
	}
	return msg
}

// spoil gives a request the faults that its words name.
func spoil(msg *model.Message, has func(word string) bool) {
	info := msg.Body.Info
	switch {
	case has("wrong-codec") && msg.Body.Media != nil:
		msg.Body.Media.Audio.Formats[0].Name = "G729"
	case has("no-sdp"):
		msg.Body.Media = nil
	case has("ended-session") && msg.Group != "" && msg.Method == "INVITE":
		info.RequestUri, msg.Group, msg.Session = msg.Group, "", model.NewID(0, 12345)
	case has("refused-by-edge"):
		msg.Refusal = "400 faulty SDP"
	}
	if has("wrong-type") {
		info.SessionType = map[string]string{id("chat"): model.Prearranged, id("crew"): model.Chat}[msg.Group]
	}
}

// state is the groups' and calls' state in a line.
func (s *sim) state() string {
	var parts []string
	names := func(ids []string) string {
		var list []string
		for _, user := range ids {
			list = append(list, nameOf(user))
		}
		return strings.Join(list, " ")
	}
	for _, group := range simGroups {
		g := s.core.calls.Group(group)
		if g.Level != model.Normal {
			parts = append(parts, strings.TrimSpace(fmt.Sprint(strings.ToLower(g.Level.String()), " ", names(g.EmergencyUsers))))
		}
		if len(g.Alerts) > 0 {
			parts = append(parts, "alert "+names(g.Alerts))
		}
	}
	var calls []string
	for _, session := range s.core.calls.Sessions() {
		call := cmp.Or(nameOf(session.Group), "private") + ": " + names(session.Participants)
		if talker := s.core.floors.Talker(session.Id); talker != "" {
			call += ", " + nameOf(talker) + " talks"
		}
		calls = append(calls, call)
	}
	slices.Sort(calls)
	return strings.Join(append(parts, calls...), " | ")
}

var simGroups = []string{id("calm"), id("chat"), id("crew")}

// answers lists the final responses to what each user did.
func (s *sim) answers() string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(s.radios)) {
		if r := s.radios[name]; len(r.statuses) > 0 {
			parts = append(parts, name+" "+strings.Trim(fmt.Sprint(r.statuses), "[]"))
		}
	}
	return strings.Join(parts, ", ")
}

// checkAgreement holds what every radio believes against the shard, once all is at rest.
func (s *sim) checkAgreement() {
	t, stored := s.t, s.stored()
	var legs []uint64
	for _, p := range stored.Participants {
		if p.State == model.Participant_JOINED && !s.radios[nameOf(p.User)].deaf {
			legs = append(legs, p.Id)
		}
	}
	// bridged follows a pre-established session's leg to that of its call.
	bridged := func(client media.Leg) (found media.Leg) {
		for _, far := range s.leader.legs {
			for _, leg := range s.leader.legs {
				if far.Call == client.Call && far.Trunk && far.Audio == s.leader.port(leg) && leg.Audio == s.leader.port(far) {
					require.Zero(t, found.ID, "a bridge leads to two calls\n%v", s)
					found = leg
				}
			}
		}
		return found
	}
	var believed []uint64
	for _, r := range s.radios {
		if r.deaf {
			continue
		}
		for _, d := range r.dialogs {
			if !d.up || !d.media.IsValid() {
				continue
			}
			leg, relayed := s.leader.legs[d.leg]
			s := excerpt{s, d.callID}
			require.True(t, relayed, "%s is in a call that the relay does not know\n%v", r.user, s)
			require.Equal(t, r.address(d.port), leg.Audio, "%v", s)
			require.Equal(t, s.leader.port(leg), d.media, "%s talks to the wrong port\n%v", r.user, s)
			require.True(t, d.node.alive, "%s signals to a dead node\n%v", r.user, s)
			if d.preestablished {
				s.word = ""
				leg = bridged(leg)
				require.Equal(t, d.session != "", leg.ID != 0, "%s is wrong about being connected\n%v", r.user, s)
				if leg.ID == 0 {
					require.Contains(t, []string{"", "mcpttp.0"}, d.priority, "%s keeps its priority\n%v", r.user, s)
					continue
				}
			}
			believed = append(believed, leg.ID)
			require.Equal(t, s.core.floors.Talker(leg.Call), d.talker, "%s is wrong about the talker\n%v", r.user, s)
			require.Equal(t, d.talking, s.leader.talkers[leg.Call] == leg.ID, "%s\n%v", r.user, s)
		}
		s.checkBeliefs(r, slices.DeleteFunc(slices.Clone(stored.Groups), func(g *model.GroupState) bool { return g.AdHoc != nil }))
	}
	require.ElementsMatch(t, legs, believed, "%v", s)
}

// checkBeliefs leaves out what a radio did itself: it knows that from its own request.
func (s *sim) checkBeliefs(r *simRadio, groups []*model.GroupState) {
	log := excerpt{s, " " + nameOf(r.user) + " "}
	for _, state := range groups {
		g := s.core.calls.Group(state.Id)
		if !slices.Contains(g.Affiliated, r.user) {
			continue
		}
		// A radio drops a regroup that is removed, so it keeps no emergency or alert for the next one with that ID.
		wasDropped := slices.Contains(r.incident.removed, state.Id)
		knowsItEnded := g.Level == model.Normal && (r.cancelled[state.Id] || wasDropped)
		if state.Condition.By != r.user && !knowsItEnded {
			require.Equal(s.t, g.Level, r.levels[state.Id], "%s is wrong about %s\n%v", r.user, state.Id, log)
		}
		for _, other := range s.radios {
			stands := slices.Contains(g.Alerts, other.user)
			if other != r && (stands || !wasDropped) {
				require.Equal(s.t, stands, r.alerts[state.Id+other.user],
					"%s is wrong about the alert of %s in %s\n%v", r.user, other.user, state.Id, log)
			}
		}
	}
}

// checkNothingLeaks has everyone hang up. Only the emergency state of groups and users, the audit trail
// and how far each host's part of that has been merged may then remain.
func (s *sim) checkNothingLeaks() {
	for _, name := range slices.Sorted(maps.Keys(s.radios)) {
		r := s.radios[name]
		r.deaf = false
		for _, d := range r.dialogs {
			if d.up && d.media.IsValid() {
				r.hangUp(d)
			}
		}
	}
	s.run(11 * model.Minute)
	for key := range s.records {
		require.Contains(s.t, "gmeuj", key[:1], "a record is left\n%v", s)
	}
	require.Empty(s.t, s.directory.UsersInGroupCalls(), "%v", s)
	c := s.core
	sessions, legs := c.calls.Counts()
	require.Zero(s.t, sessions+legs+c.dialogs.Len()+len(c.floors.Records())+len(s.leader.legs)+len(s.leader.talkers), "%v", s)
	require.Zero(s.t, len(c.ports.legs)+len(c.ports.claimed)+len(c.ports.ending), "%v", s)
	for lane, use := range c.ports.uses {
		require.Zero(s.t, use.legs+use.exclusive+use.unlatched+len(use.calls)+len(use.hosts), "lane %d\n%v", lane, s)
	}
	s.checkNobodyRings()
}

func (s *sim) checkNobodyRings() {
	for _, r := range s.radios {
		for _, d := range r.dialogs {
			require.True(s.t, d.ringing == nil, "%s still rings\n%v", r.user, excerpt{s, d.callID})
		}
	}
}

// checkAuditLog is for when all calls have ended: the events have no gap, and all that began has ended, once.
func (s *sim) checkAuditLog() {
	type thing struct {
		began   model.AuditEvent_Kind
		session uint64
		user    string
	}
	began := map[model.AuditEvent_Kind]model.AuditEvent_Kind{
		model.AuditEvent_CALL_ENDED: model.AuditEvent_CALL_STARTED, model.AuditEvent_CALL_LEFT: model.AuditEvent_CALL_JOINED,
		model.AuditEvent_TALK_ENDED: model.AuditEvent_TALK_BEGAN,
	}
	open, next := map[thing]int{}, uint64(0)
	for _, chunk := range s.stored().Chunks {
		require.Equal(s.t, next, chunk.First, "%v", s)
		next = chunk.End()
		for _, e := range chunk.Events {
			if kind, ends := began[e.Kind]; ends {
				it := thing{kind, e.Session, cmp.Or(e.User, strings.Join(e.Others, ""))}
				open[it]--
				require.GreaterOrEqual(s.t, open[it], 0, "%v ends what has not begun\n%v", e, s)
			} else if slices.Contains(slices.Collect(maps.Values(began)), e.Kind) {
				open[thing{e.Kind, e.Session, e.User}]++
			}
		}
	}
	for it, count := range open {
		require.Zero(s.t, count, "%v never ended\n%v", it, s)
	}
}
