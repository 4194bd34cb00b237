package fsm

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/directory/alias"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// Ann and Bob are responders. Dee may do anything, Eve may raise an emergency but
// no alert, and Tim may do nothing. Kim makes private calls, but no alerts. Zed is not
// registered, and Out is in no group. The domain y is a partner's, which only Dee may call.
const system = `
domain: x
roles:
  dispatcher: {allow: [all], floor_priority: 200}
  responder:
    floor_priority: 5
    allow: [private-call, receive-private-call, manual-commencement, emergency-private-call, first-to-answer-call, alias-call,
            emergency-group-call, imminent-peril-call, emergency-alert, cancel-emergency-alert]
  driver: {allow: [private-call, receive-private-call, manual-commencement, first-to-answer-call, emergency-private-call]}
  bystander: {allow: [emergency-group-call, private-call, automatic-commencement]}
users:
  - {id: "sip:ann@x", role: responder}
  - {id: "sip:bob@x", role: responder, may_call: ["sip:dee@x"]}
  - {id: "sip:dee@x", role: dispatcher}
  - {id: "sip:eve@x", role: bystander}
  - {id: "sip:tim@x"}
  - {id: "sip:kim@x", role: driver}
  - {id: "sip:zed@x", role: responder}
  - {id: "sip:out@x", role: responder}
groups:
  - id: sip:chat@x
    members: &all ["sip:ann@x", "sip:bob@x", "sip:dee@x", "sip:eve@x", "sip:tim@x", "sip:zed@x"]
  - {id: "sip:crew@x", type: prearranged, members: *all}
  - {id: "sip:calm@x", members: *all, allow: [emergency-alert]}
  - {id: "sip:pair@x", members: *all, max_participants: 2}
  - {id: "sip:shut@x", members: *all, disabled: true}
`

func id(name string) string {
	if strings.Contains(name, "@") {
		return "sip:" + name
	}
	return "sip:" + name + "@x"
}

func nameOf(id string) string { return strings.TrimSuffix(strings.TrimPrefix(id, "sip:"), "@x") }

// stage plays the part of the dialogs and the directory. Its dialogs are always free,
// and its users confirm whatever they are told. Before each command it builds the
// calls anew from their stored records, as a new leader would.
type stage struct {
	*model.Provisioning
	t              testing.TB
	now            int64
	ids            uint64
	affiliations   map[string]*model.Affiliation
	activations    map[string]*model.Activation
	tablets        map[string]bool // Who has a second device.
	preestablished map[string]bool
	groupCalls     map[string][]string
	elsewhere      string // A group of another shard.
	records        map[string][]byte
	journal        *journal.Journal
	calls          *Calls

	users           map[uint64]string // By leg.
	legs            map[string]uint64 // Each user's newest call leg.
	refusesMessages *model.Message    // If set, the answer to every MESSAGE.
	unresponsive    bool              // An INVITE gets no 100.
	perLegMedia     bool
	said            []string
	effects         []call.Effect
}

func newStage(t testing.TB) *stage {
	p, _, err := provision.Parse("system", []byte(system))
	require.NoError(t, err)
	signallers := []string{id("bob"), id("dee"), id("kim"), id("zed")}
	p.Aliases = []*model.Alias{
		{Id: id("desk"), Users: signallers}, {Id: id("duty"), Users: signallers, Fallback: true},
		{Id: id("vip"), Users: signallers, Callers: []string{id("desk")}},
	}
	p.System.Partners = []*model.Partner{{Domain: "y"}}
	return &stage{
		Provisioning: p, t: t, now: 1, journal: &journal.Journal{}, affiliations: map[string]*model.Affiliation{},
		activations: map[string]*model.Activation{}, tablets: map[string]bool{}, preestablished: map[string]bool{},
		records: map[string][]byte{}, users: map[uint64]string{}, legs: map[string]uint64{}, groupCalls: map[string][]string{},
	}
}

func find[T any](list []*T, match func(*T) bool) *T {
	if i := slices.IndexFunc(list, match); i >= 0 {
		return list[i]
	}
	return nil
}

func (s *stage) System() *model.System                      { return s.Provisioning.System }
func (s *stage) Affiliation(user string) *model.Affiliation { return s.affiliations[user] }
func (s *stage) Activation(user string) *model.Activation   { return s.activations[user] }
func (s *stage) Holdings(user string) []*model.Holding      { return s.activations[user].GetHoldings() }
func (s *stage) Whereabouts(string) (*model.Position, bool) { return nil, false }
func (s *stage) Holds(key string) bool                      { return key != s.elsewhere }
func (s *stage) AffiliatedToPartners() []string             { return slices.Sorted(maps.Keys(s.affiliations)) }
func (s *stage) Slot(string) uint32                         { return 0 }
func (s *stage) Preestablished(user string) bool            { return s.preestablished[user] }
func (s *stage) NewID(uint32) uint64                        { s.ids++; return s.ids }

func (s *stage) Partner(id string) *model.Partner {
	_, domain, _ := strings.Cut(id, "@")
	return s.System().Partner(domain)
}

func (s *stage) Devices(user string) (devices []*model.Binding) {
	if user != id("zed") && s.User(user) != nil || s.Partner(user) != nil {
		devices = append(devices, &model.Binding{Contact: user})
	}
	if s.tablets[user] {
		devices = append(devices, &model.Binding{Contact: id(nameOf(user) + "2"), Instance: "tablet"})
	}
	return devices
}

func (s *stage) Reachable(user string) bool {
	return len(s.User(user).PrivateCallDevices(s.Devices(user))) > 0
}

func (s *stage) Alias(id string) *alias.Alias {
	if a := find(s.Aliases, func(a *model.Alias) bool { return a.Id == id }); a != nil {
		return alias.New(a)
	}
	return nil
}

func (s *stage) User(id string) *model.User {
	return find(s.Users, func(u *model.User) bool { return u.Id == id })
}

func (s *stage) Group(id string) *model.Group {
	return find(s.Groups, func(g *model.Group) bool { return g.Id == id })
}

func (s *stage) Role(user string) *model.Role {
	if s.Partner(user) != nil {
		return model.DefaultPartnerRole
	}
	return find(s.Roles, func(r *model.Role) bool { return r.Name == s.User(user).GetRole() })
}

func (s *stage) Memberships(user string) (groups []string) {
	for _, g := range s.Groups {
		if g.HasMember(user) {
			groups = append(groups, g.Id)
		}
	}
	return slices.Sorted(slices.Values(groups))
}

// play runs commands such as "ann join chat; bob leave", and returns all that they caused.
func (s *stage) play(script string) string {
	s.said, s.effects = nil, nil
	for command := range strings.SplitSeq(script, ";") {
		if words := strings.Fields(command); len(words) > 0 {
			s.takeOver()
			s.do(id(words[0]), words[1], words[2:])
			for effects, ok := s.calls.Tick(s.now); ok; effects, ok = s.calls.Tick(s.now) {
				s.carryOut(effects)
			}
		}
	}
	return strings.Join(s.said, ", ")
}

func (s *stage) takeOver() {
	s.journal.Drain(func(key string, value []byte) {
		s.records[key] = value
		if value == nil {
			delete(s.records, key)
		}
	})
	stored, err := journal.Load(func(yield func(string, []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(s.records)) {
			yield(key, s.records[key])
		}
	})
	require.NoError(s.t, err)
	s.calls, _ = NewCalls(s, s.journal, stored, s.now)
}

func (s *stage) step(event call.Event) { s.carryOut(s.calls.Step(event, s.now)) }

func (s *stage) do(user, verb string, args []string) {
	leg := s.legs[user]
	first := func(method string, req *model.Message) {
		leg = s.NewID(0)
		s.users[leg], req.Method, req.User = user, method, user
		if method == "INVITE" {
			s.legs[user] = leg
		}
		s.step(call.Requested{Leg: leg, Request: req})
	}
	switch verb {
	case "join":
		first("INVITE", request(args[1:], id(args[0])))
	case "rejoin":
		req := request(nil, "")
		req.Session = cmp.Or(s.session(), 99)
		first("INVITE", req)
	case "call":
		req := request(args, "")
		for _, word := range args {
			if !strings.Contains(word, "=") {
				req.Body.Recipients = &model.ResourceList{Uris: append(req.Body.Recipients.GetUris(), id(word))}
			}
		}
		first("INVITE", req)
	case "message":
		first("MESSAGE", request(args[1:], id(args[0])))
	case "is-invited", "is-told": // By the controlling function of a partner's group.
		req := request(args[1:], "")
		req.Terminating, req.Flow, req.Body.Info.CallingGroup = true, &model.Flow{Partner: "y"}, id(args[0])
		leg = s.NewID(0)
		req.Method, req.User, s.users[leg] = map[string]string{"is-invited": "INVITE", "is-told": "MESSAGE"}[verb], user, id(args[0])
		s.step(call.Requested{Leg: leg, Request: req})
	case "becomes":
		s.carryOut(s.calls.Enforce(s.now))
		s.User(user).Role = args[0]
		s.carryOut(s.calls.UserChanged(user, s.now))
	case "role-loses-partners":
		s.Role(user).Rights &^= uint64(model.PartnerCall)
		s.carryOut(s.calls.Enforce(s.now))
	case "unlinks":
		s.System().Partners = nil
		s.carryOut(s.calls.Enforce(s.now))
	case "watch":
		req := request(args, "")
		if slices.Contains(args, "call") {
			req.Session = cmp.Or(s.session(), 99)
		}
		first("SUBSCRIBE", req)
	case "reinvite":
		s.step(call.Modified{Leg: leg, Request: request(args, "")})
	case "rings":
		s.step(call.Progressed{Leg: leg, Response: &model.Message{Status: 180}})
	case "promises":
		s.step(call.Progressed{Leg: leg, Response: &model.Message{Status: 183, Unconfirmed: true}})
	case "has":
		s.tablets[user] = slices.Contains(args, "tablet")
		if slices.Contains(args, "designated") {
			s.User(user).PrivateCallDevice = "tablet"
		}
	case "holds":
		s.activations[user] = &model.Activation{Holdings: []*model.Holding{{Alias: id(args[0]), Since: int64(1 + len(s.activations))}}}
		s.carryOut(s.calls.UserChanged(user, s.now))
	case "answers":
		s.step(call.Answered{Leg: leg, Response: request(args, "")})
	case "fails":
		status, _ := strconv.Atoi(args[0])
		s.step(call.Failed{Leg: leg, Response: &model.Message{Status: uint32(status), Plain: slices.Contains(args, "plainly")}})
	case "leave":
		s.step(call.Ended{Leg: leg, Info: &model.Info{ReleaseReason: map[int]string{1: keyingFailed}[len(args)]}})
	case "registers":
		s.carryOut(s.calls.UserChanged(user, s.now))
	case "falls":
		s.step(call.Inactive{Session: s.session()})
	case "affiliate":
		s.affiliate(user, slices.Collect(func(yield func(string) bool) {
			for _, name := range args {
				yield(id(name))
			}
		}))
	case "passes":
		minutes, _ := strconv.Atoi(args[0])
		s.now += int64(minutes) * model.Minute
	default:
		s.t.Fatalf("no such verb: %s", verb)
	}
	if _, isParticipant := s.calls.legs[leg].(*participant); isParticipant {
		s.carryOut(s.calls.Reconcile(leg, false, s.now))
	}
}

func (s *stage) session() uint64 {
	for id := range s.calls.sessions {
		return id
	}
	return 0
}

func (s *stage) affiliate(user string, groups []string) {
	slices.Sort(groups)
	s.affiliations[user] = &model.Affiliation{Groups: groups, Version: s.affiliations[user].GetVersion() + 1}
	if s.tablets[user] {
		s.affiliations[user].Publication = &model.Publication{ClientId: "tablet"}
	}
	s.carryOut(s.calls.UserChanged(user, s.now))
}

// request reads words such as "emergency=true" and "rph=emergency". A raise has the right priority unless it says otherwise.
func request(words []string, group string) *model.Message {
	values := map[string]string{}
	for _, word := range words {
		key, value, _ := strings.Cut(word, "=")
		values[key] = value
	}
	ind := func(key string) model.Indication {
		return model.Indication(model.Indication_value[strings.ToUpper(values[key])])
	}
	info := &model.Info{
		SessionType: values["type"], Emergency: ind("emergency"), ImminentPeril: ind("peril"), Alert: ind("alert"), Broadcast: ind("broadcast"),
		CallToAlias: ind("alias"), ActivatedAliasOnly: ind("only"), AlertReceived: ind("received"),
	}
	for key, field := range map[string]*string{"of": &info.OriginatedBy, "as": &info.CallingUser, "about": &info.RequestUri,
		"under": &info.CallingAlias, "called": &info.CalledAlias} {
		if values[key] != "" {
			*field = id(values[key])
		}
	}
	if _, aliases := values["aliases"]; aliases {
		info.RequestType = aliasStatus
	}
	media := &model.Media{Keying: strings.Fields(values["key"]),
		Audio: &model.Audio{Address: "127.0.0.1", Port: 4000, Profile: "RTP/" + cmp.Or(values["profile"], "AVP"), Ssrc: 7}}
	for i, codec := range strings.Split(cmp.Or(values["codec"], "AMR-WB"), ",") {
		name, fmtp, _ := strings.Cut(codec, "/")
		media.Audio.Formats = append(media.Audio.Formats, &model.Format{PayloadType: uint32(96 + i), Name: name, ClockRate: 16000, Fmtp: fmtp})
	}
	if values["floor"] != "none" {
		media.Floor = &model.FloorChannel{Port: 4002, Queueing: true, Priority: new(uint32(9)), ImplicitRequest: values["floor"] == "implicit",
			Granted: true}
	}
	req := &model.Message{
		Group: group, Body: &model.Body{Info: info, Media: media}, Priority: levelOf(info).Enum(), Instance: values["device"],
		Commencement: model.Commencement(model.Commencement_value[strings.ToUpper(values["mode"])]), Correctable: values["prack"] != "",
		Anonymous: values["privacy"] != "", McpttClient: values["client"] == "mcptt",
	}
	if rph := values["rph"]; rph != "" {
		req.Priority = model.Level(model.Level_value[strings.ToUpper(rph)]).Enum()
	}
	if seconds, err := strconv.Atoi(values["expires"]); err == nil {
		req.Expires = new(uint32(seconds))
	}
	if values["at"] != "" {
		req.Body.Others = []*model.Part{{ContentType: "application/vnd.3gpp.mcptt-location-info+xml", Content: []byte(values["at"])}}
	}
	return req
}

func (s *stage) carryOut(effects []call.Effect) {
	s.effects = append(s.effects, effects...)
	var replies []func()
	reply := func(events ...call.Event) {
		for _, event := range events {
			replies = append(replies, func() { s.step(event) })
		}
	}
	reconcile := func(leg uint64) {
		replies = append(replies, func() { s.carryOut(s.calls.Reconcile(leg, false, s.now)) })
	}
	confirm := func(leg uint64) {
		reply(call.Confirmed{Leg: leg})
		reconcile(leg)
	}
	for _, effect := range effects {
		switch e := effect.(type) {
		case call.Progress:
			s.say(e.Leg, fmt.Sprint(e.Status), e.Content)
		case call.Accept:
			s.say(e.Leg, "200", e.Content)
			if e.Content != nil && e.Content.Priority != nil {
				s.step(call.Confirmed{Leg: e.Leg}) // The dialog is not free before the correction is over.
			}
			reconcile(e.Leg)
		case call.Refuse:
			s.say(e.Leg, fmt.Sprint(e.Status), e.Content)
		case call.Invite:
			device := cmp.Or(e.Contact, e.User)
			s.users[e.Leg], s.legs[device] = device, e.Leg
			s.say(e.Leg, "INVITE", e.Content)
			if !s.unresponsive {
				reply(call.Progressed{Leg: e.Leg, Response: &model.Message{Status: 100}})
			}
		case call.SendMessage:
			s.users[e.Leg] = cmp.Or(e.Contact, e.User)
			s.say(e.Leg, "MESSAGE", e.Content)
			if s.refusesMessages != nil {
				reply(call.Failed{Leg: e.Leg, Response: s.refusesMessages}, call.Closed{Leg: e.Leg})
				continue
			}
			reply(call.Answered{Leg: e.Leg, Response: &model.Message{Status: 200}})
		case call.Publish:
			s.users[e.Leg] = e.Group
			s.say(e.Leg, "PUBLISH", e.Content)
			reply(call.Answered{Leg: e.Leg, Response: &model.Message{Status: 200}})
		case call.Reinvite:
			s.say(e.Leg, "re-INVITE", e.Content)
			confirm(e.Leg)
		case call.Inform:
			s.say(e.Leg, "INFO", e.Content)
			confirm(e.Leg)
		case call.Notify:
			s.say(e.Leg, strings.TrimSpace("NOTIFY "+e.Ending), e.Content)
			confirm(e.Leg)
		case call.Release:
			s.say(e.Leg, "released", &model.Content{Body: &model.Body{Info: e.Info}})
		case call.Reconcile:
			reconcile(e.Leg)
		case call.SetGroupCall:
			replies = append(replies, func() { s.setGroupCall(e) })
		case call.Affiliate:
			replies = append(replies, func() { s.affiliate(e.User, append(s.affiliations[e.User].GetGroups(), e.Group)) })
		}
	}
	for _, reply := range replies {
		reply()
	}
}

func (s *stage) say(leg uint64, what string, content *model.Content) {
	for _, w := range content.GetWarnings() {
		if number, _, _ := strings.Cut(w.Text, " "); number[0] == '1' {
			what += "/" + number
		}
	}
	words := []string{nameOf(s.users[leg]), what}
	add := func(key, value string) {
		if value != "" && value != "ABSENT" && value != "NORMAL" {
			words = append(words, key+"="+strings.ToLower(value))
		}
	}
	body := content.GetBody()
	info := body.GetInfo()
	add("by", nameOf(info.GetCallingUser()))
	add("emergency", info.GetEmergency().String())
	add("peril", info.GetImminentPeril().String())
	add("alert", info.GetAlert().String())
	add("of", nameOf(info.GetOriginatedBy()))
	if !strings.Contains(what, "INVITE") { // There it is always the callee of a private call.
		add("to", nameOf(info.GetCalledParty()))
	}
	add("under", nameOf(info.GetCallingAlias()))
	add("alias", nameOf(info.GetCalledAlias()))
	add("why", strings.Split(info.GetReleaseReason(), " ")[0])
	if strings.HasPrefix(what, "300") {
		add("call", nameOf(info.GetRequestUri()))
	}
	if content.GetUnconfirmed() {
		add("state", "unconfirmed")
	}
	add("received", info.GetAlertReceived().String())
	add("broadcast", info.GetBroadcast().String())
	add("rph", content.GetPriority().String())
	for _, part := range body.GetOthers() {
		add("at", string(part.Content))
	}
	if floor := body.GetMedia().GetFloor(); floor.GetGranted() {
		add("floor", "granted")
	} else if floor.GetImplicitRequest() {
		add("floor", "implicit")
	}
	for _, listed := range append(body.GetPresence().GetListed(), body.GetConference().GetConnected()...) {
		words = append(words, nameOf(listed))
	}
	s.said = append(s.said, strings.Join(words, " "))
}

// state is read from the stored records alone.
func (s *stage) state() string {
	s.takeOver()
	var parts []string
	add := func(label string, users []string) {
		for _, user := range users {
			label += " " + nameOf(user)
		}
		parts = append(parts, label)
	}
	for _, group := range s.Groups {
		g := s.calls.Group(group.Id)
		if g.Level != model.Normal {
			add(strings.ToLower(g.Level.String()), g.EmergencyUsers)
		}
		if len(g.Alerts) > 0 {
			add("alert", g.Alerts)
		}
	}
	for _, session := range s.calls.Sessions() {
		add("call", session.Participants)
	}
	return strings.Join(parts, ", ")
}

// row is a behaviour: after given, when causes exactly want, and leaves state.
type row struct{ name, given, when, want, state string }

func playRows(t *testing.T, rows []row, settings ...func(*model.System)) {
	for _, r := range rows {
		t.Run(r.name, func(t *testing.T) {
			s := newStage(t)
			for _, set := range settings {
				set(s.System())
			}
			s.play(r.given)
			require.Equal(t, r.want, s.play(r.when))
			require.Equal(t, r.state, s.state())
		})
	}
}

// last returns the last effect of a type that the last play caused.
func last[E call.Effect](s *stage) (found E) {
	for _, effect := range s.effects {
		if e, ok := effect.(E); ok {
			found = e
		}
	}
	return found
}
