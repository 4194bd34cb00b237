package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"holdfast/internal/client/radio"
	"holdfast/internal/model"
	"holdfast/internal/testbed"
)

var engine, medics, crash = testbed.ID("engine"), testbed.ID("medics"), testbed.ID("crash")

func withTwoServices(c *testbed.Config) {
	c.System.Groups = append(c.System.Groups,
		testbed.Group{ID: engine, Members: []string{ann, bob}, Codec: "PCMU"},
		testbed.Group{ID: medics, Members: []string{cat, dan}, Codec: "PCMU"})
}

func (d *device) awaitNotice(action string) *model.Regrouping {
	d.tc.t.Helper()
	m, err := d.Messages.Await(d.tc.ctx, func(m radio.Message) bool { return m.Body.GetRegrouping().GetAction() == action })
	d.tc.must(err)
	return m.Body.Regrouping
}

func TestAPatchCarriesAnEmergencyOverAndOutlivesEveryNode(t *testing.T) {
	tc := startAtVersion2(t, 3, withTwoServices)
	n := tc.Nodes[0]
	a, c := tc.register(ann, n, pcmu, autoAnswer), tc.affiliate(cat, medics, tc.Nodes[1], pcmu, autoAnswer)
	old := a.join(engine, radio.Emergency())

	tc.must(tc.register(dispatcher, tc.Nodes[2]).RegroupGroups(tc.ctx, crash, harbour, engine, medics))
	assert.Equal(t, []string{engine, medics}, c.awaitNotice(model.CreateRegroup).Groups)
	require.ErrorIs(t, old.awaitEnd(), radio.ErrReleased)
	firefighter, medic := a.awaitInvite(), c.awaitInvite()
	info := medic.Invitation().Info()
	assert.Equal(t, []string{crash, medics, ann}, []string{info.CallingGroup, info.AssociatedGroup, info.CallingUser})
	tc.awaitSession(n, func(s testbed.Session) bool { return s.Group == crash && sameSet(s.Participants, ann, cat) })
	speech := firefighter.takeFloor()
	speech.reaches(medic)

	tc.operate(n, "apply", "--prune", tc.file("system.yaml", tc.operate(n, "export")))
	for _, n := range tc.Nodes {
		n.Kill()
		tc.restart(n)
	}
	speech.reaches(medic)
	emergencies := tc.emergencies(n)
	require.Len(t, emergencies, 1)
	assert.Equal(t, []string{crash, ann}, []string{emergencies[0].Group, emergencies[0].By})
	assert.Contains(t, tc.complaint(n, "regroup", "remove", "crash"), "cancel that first")
	assert.Contains(t, tc.answer(n, 422, "PUT /v1/groups/crash", "{}"), "is the ID of a regroup")
	assert.Contains(t, tc.complaint(n, "regroup", "remove", "medics"), "patched into "+crash)
	assert.Contains(t, tc.complaint(n, "cancel", "medics"), "patched into "+crash)

	tc.operate(n, "cancel", "crash")
	a.awaitMessage(func(i *model.Info) bool { return i.CallingGroup == engine && i.Emergency == model.False })
	tc.operate(n, "regroup", "remove", "crash")
	assert.Equal(t, crash, c.awaitNotice(model.RemoveRegroup).Id)
	require.ErrorIs(t, medic.awaitEnd(), radio.ErrReleased)
	assert.Empty(t, tc.emergencies(n))
	c.join(medics)
	tc.eventually(func() error {
		lines := tc.auditLines(n, "kind=regroup-created,distress-carried,regroup-removed")
		return mentions(jsonOf(lines), `["regroup-created dispatcher","distress-carried ann","regroup-removed root"]`)
	})
	assert.Empty(t, tc.tshark(c.traffic(), "-Y", "sip && ("+faulty+")", "-V"))
}

func TestBaresipAndATerminalRadioFollowAPatchAndItsRemoval(t *testing.T) {
	tc := startAtVersion2(t, 3, withTwoServices)
	n := tc.Nodes[0]
	phone := tc.softphone(account(ann, n)+";answermode=auto", lowTone)
	phone.dial(engine)
	phone.awaitOutput("Call established")
	terminal := tc.terminalRadio(dan, tc.Nodes[1])
	terminal.enter("join medics")
	terminal.shows("in a call with " + medics)

	assert.Regexp(t, crash+` +chat +root`, tc.operate(n, "regroup", "create", "crash", "--groups", "engine,medics"))
	terminal.shows(medics+" is patched into "+crash, "in a call with "+crash)
	medic := tc.affiliate(cat, medics, tc.Nodes[2], pcmu).join(crash, radio.Via(medics))
	tc.awaitSession(n, func(s testbed.Session) bool { return s.Group == crash && sameSet(s.Participants, ann, cat, dan) })
	phone.press("*")
	medic.hears(lowTone)
	phone.press("#")

	terminal.enter("follow crash\nregroup divers dan cat")
	terminal.shows("following "+medics, "regrouped into")
	terminal.enter("follow divers\nunpatch divers")
	terminal.shows("divers@" + testbed.Domain + " is removed")
	assert.Contains(t, tc.operate(n, "group", "medics"), dan+", affiliated")

	terminal.enter("unpatch crash")
	tc.eventually(func() error {
		sessions, err := n.Sessions(tc.ctx)
		tc.must(err)
		calls := map[string][]string{}
		for _, s := range sessions {
			calls[s.Group] = s.Participants
		}
		return mentions(jsonOf(calls), jsonOf(map[string][]string{engine: {ann}, medics: {dan}}))
	})
}
