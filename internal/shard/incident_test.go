package shard

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

// Ann and Bob are responders, and Dee may do anything. Eve may make an ad hoc call, and no emergency. Tim may do nothing.
// An ad hoc group has room for four.
type incidentFlow struct{ name, given, when, answers, state string }

const (
	spread      = "ann at 0 & bob at 1 & eve at 4 & tim at 10 & dee at 50"
	areaCall    = spread + "; ann invites by=within:5000"
	areaAlarm   = spread + "; ann invites emergency by=within:5000"
	areaAlert   = spread + "; ann sends alert by=within:5000"
	alertedCall = areaAlert + "; ann invites to=adhoc alerted"

	nearby       = "adhoc = ann bob eve"
	inAreaCall   = nearby + " | adhoc: ann bob eve"
	alarmed      = "emergency ann in adhoc"
	alerted      = "alert ann in adhoc"
	alarmedAlone = "adhoc = ann | " + alarmed
	withChief    = "adhoc = ann eve | " + alarmed + " | adhoc: ann eve"
)

var adHocCallFlows = []incidentFlow{
	{"a list is invited", "", "ann invites list=bob,tim,nobody", "ann 200", "adhoc = ann bob tim | adhoc: ann bob tim"},
	{"an alias means all its holders", "bob holds driver.1 & eve holds driver.1", "ann invites list=driver.1", "ann 200", inAreaCall},
	{"those within a distance are invited", spread, "ann invites by=within:5000", "ann 200", inAreaCall},
	{"those around a point are invited", spread, "dee invites by=circle:50.09/8/2000", "dee 200", "adhoc = dee tim | adhoc: dee tim"},
	{"those in an area are invited", spread, "ann invites by=area:yard", "ann 200", "adhoc = ann tim | adhoc: ann tim"},
	{"kinds intersect", spread + " & eve holds driver.1 & tim holds driver.2", "ann invites by=within:5000,alias:driver.###", "ann 200",
		"adhoc = ann eve | adhoc: ann eve"},
	{"items of one kind unite", "bob affiliate med & tim affiliate fire", "ann invites by=affiliated:med,affiliated:fire", "ann 200",
		"adhoc = ann bob tim | adhoc: ann bob tim"},
	{"the signaller of the place is included", spread + " & dee holds signaller",
		"tim at 9.5 & bob at 10; bob invites by=within:900,include:signaller", "bob 200", "adhoc = bob dee tim | adhoc: bob dee tim"},

	{"the caller lacks the right", spread, "tim invites by=within:50000", "tim 403/185", ""},
	{"the service is off", spread + " & dee provisions enabled: false", "ann invites emergency by=within:5000", "ann 403/186", ""},
	{"an emergency needs its right", spread, "eve invites emergency by=within:5000", "eve 403/false", ""},
	{"a list and criteria", spread, "ann invites list=bob by=within:5000", "ann 403/187", ""},
	{"neither", "", "ann invites", "ann 403/187", ""},
	{"unreadable criteria", spread, "ann invites by=near:5", "ann 403/187", ""},
	{"an unknown area", spread, "ann invites by=area:moon", "ann 403/187", ""},
	{"nobody matches", spread, "ann invites by=within:10", "ann 403/187", ""},
	{"a stale report matches nothing", spread + "; wait hour; ann at 0", "ann invites by=within:5000", "ann 403/187", ""},
	{"an alias has no holder", "", "ann invites list=bob,driver.2", "ann 403/145", ""},
	{"an alias is listed by one of its callers", "eve holds chief", "dee invites list=chief", "dee 200", "adhoc = dee eve | adhoc: dee eve"},
	{"or matched", "eve holds chief", "dee invites by=alias:chief", "dee 200", "adhoc = dee eve | adhoc: dee eve"},
	{"nobody else lists it", "eve holds chief", "ann invites list=bob,chief", "ann 403/100", ""},
	{"or includes it", "eve holds chief", "ann invites by=include:bob,include:chief", "ann 403/187", ""},
	{"or matches it", "eve holds chief & bob holds driver.1", "ann invites by=alias:*", "ann 200", "adhoc = ann bob | adhoc: ann bob"},
	{"or adds it", "eve holds chief; ann invites list=bob", "ann changes add=chief", "ann 403/100", "adhoc = ann bob | adhoc: ann bob"},
	{"too many", spread, "ann invites by=within:90000", "ann 403/189", ""},
	{"nobody can be reached", "bob deregisters & eve will decline", "ann invites list=bob,eve", "ann 480", ""},

	{"one who enters is invited", areaCall, "tim at 3", "", "adhoc = ann bob eve tim | adhoc: ann bob eve tim"},
	{"but only within the limit", areaCall + "; tim at 3", "dee at 2", "", "adhoc = ann bob eve tim | adhoc: ann bob eve tim"},
	{"one who leaves is released", areaCall, "eve at 6", "", "adhoc = ann bob | adhoc: ann bob"},
	{"but not for a step over the edge", areaCall, "eve at 5.02", "", inAreaCall},
	{"the distance follows the caller", areaCall, "ann at 8", "", "adhoc = ann eve tim | adhoc: ann eve tim"},
	{"a change of alias counts", "bob holds driver.1; ann invites by=alias:driver.*", "bob holds & tim holds driver.2", "",
		"adhoc = ann tim | adhoc: ann tim"},
	{"one who hung up is left in peace", areaCall + "; bob leave", "bob at 2", "", nearby + " | adhoc: ann eve"},
	{"until it has been away", areaCall + "; bob leave", "bob at 9; bob at 2", "", inAreaCall},

	{"participants are added and taken out", areaCall, "ann changes add=dee drop=bob", "ann 200", "adhoc = ann dee eve | adhoc: ann dee eve"},
	{"and that outranks the criteria", areaCall + "; ann changes add=dee drop=bob", "bob at 9; bob at 2 & dee at 60", "",
		"adhoc = ann dee eve | adhoc: ann dee eve"},
	{"the criteria are changed", areaCall, "ann changes by=area:yard", "ann 200", "adhoc = ann tim | adhoc: ann tim"},
	{"a change needs the right", areaCall + "; tim at 3", "tim changes drop=bob", "tim 403/190",
		"adhoc = ann bob eve tim | adhoc: ann bob eve tim"},
	{"a change adds too many", areaCall, "ann changes add=dee,tim", "ann 403/189", inAreaCall},
	{"nobody else narrows an emergency", areaAlarm, "bob changes drop=eve", "bob 403/190", nearby + " | " + alarmed + " | adhoc: ann bob eve"},

	{"a member rejoins", areaCall + "; bob leave", "bob invites session", "bob 200", inAreaCall},
	{"another may not", areaCall, "dee invites session", "dee 403/188", inAreaCall},
	{"an ended call is not found", areaCall + "; ann leave & bob leave & eve leave", "bob invites session", "bob 404", ""},
	{"a lone participant keeps it up", areaCall, "ann leave; eve leave", "", nearby + " | adhoc: bob"},
	{"by a setting it ends with its caller", "dee provisions ends_with_caller: true; " + areaCall, "ann leave", "", ""},
	{"silence ends it", "dee provisions hang_time: 30s; " + areaCall, "wait minute", "", ""},
	{"its time runs out", "dee provisions max_call_time: 1m, hang_time: 1h; " + areaCall, "wait minute", "", ""},
}

var adHocDistressFlows = []incidentFlow{
	{"an area emergency", spread, "ann invites emergency talk by=within:5000", "ann 200", nearby + " | " + alarmed + " | adhoc: ann bob eve"},
	{"one who enters it is invited, and one who leaves is told", areaAlarm, "tim at 3 & eve at 7", "",
		"adhoc = ann bob tim | " + alarmed + " | adhoc: ann bob tim"},
	{"with no match it is raised all the same", spread, "ann invites emergency by=within:10", "ann 200", alarmedAlone + " | adhoc: ann"},
	{"with no position it waits for one", "bob at 1; ann invites emergency by=within:5000", "ann at 0", "",
		"adhoc = ann bob | " + alarmed + " | adhoc: ann bob"},
	{"of too many, the nearest are invited", spread, "ann invites emergency by=within:90000", "ann 200",
		"adhoc = ann bob eve tim | " + alarmed + " | adhoc: ann bob eve tim"},
	{"a name that is unknown costs nothing", spread, "ann invites emergency by=within:5000,include:gone", "ann 200",
		nearby + " | " + alarmed + " | adhoc: ann bob eve"},
	{"it heeds no alias's callers in a list", "eve holds chief", "ann invites emergency list=chief", "ann 200", withChief},
	{"or in criteria", "eve holds chief", "ann invites emergency by=include:chief", "ann 200", withChief},
	{"or in a change", "eve holds chief; ann invites emergency by=within:10", "ann changes add=chief", "ann 200", withChief},
	{"or in one that raises it", "eve holds chief; ann invites list=bob", "ann changes emergency add=chief", "ann 200",
		nearby + " | " + alarmed + " | adhoc: ann bob eve"},
	{"nor does an alert", "eve holds chief", "ann sends alert by=alias:chief", "ann 200", "adhoc = ann eve | " + alerted},
	{"unreadable criteria cost only the call", "", "ann invites emergency by=near:5", "ann 403/187", alarmedAlone},
	{"so does a wrong codec", spread, "ann invites emergency wrong-codec by=within:5000", "ann 488", nearby + " | " + alarmed},
	{"so does a refusal by the edge", spread, "ann invites emergency refused-by-edge by=within:5000", "ann 400", nearby + " | " + alarmed},
	{"so do emergency and peril at once", spread, "ann invites emergency peril by=within:5000", "ann 403/150", nearby + " | " + alarmed},
	{"so does a group that is over", "", "ann invites emergency to=adhoc", "ann 404", alarmedAlone},
	{"a second press joins the first", areaAlarm + "; ann leave", "ann invites emergency by=within:5000", "ann 200/123",
		nearby + " | " + alarmed + " | adhoc: ann bob eve"},
	{"silence does not end it", "dee provisions hang_time: 30s; " + areaAlarm, "wait minute", "",
		nearby + " | " + alarmed + " | adhoc: ann bob eve"},
	{"but does once it is cancelled", "dee provisions hang_time: 30s; " + areaAlarm,
		"dee sends to=adhoc no-emergency; wait minute", "dee 200", ""},
	{"it outlives its call", areaAlarm, "ann leave & bob leave & eve leave", "", nearby + " | " + alarmed},
	{"TNG2 ends it", "dee provisions emergency_timeout: 1m; " + areaAlarm, "wait minute", "", ""},

	{"an alert", spread, "ann sends alert by=within:5000", "ann 200", nearby + " | " + alerted},
	{"an alert needs its right", spread, "eve sends alert by=within:5000", "eve 403/false", ""},
	{"an alert names an unknown area too", spread, "ann sends alert by=area:moon,area:yard", "ann 200", "adhoc = ann tim | " + alerted},
	{"an alert's criteria are unreadable", "", "ann sends alert by=near:5", "ann 403/187", "adhoc = ann | " + alerted},
	{"an alert follows those who come and go", areaAlert, "tim at 3 & eve at 7", "", "adhoc = ann bob tim | " + alerted},
	{"and one who comes back", areaAlert + "; eve at 7", "eve at 3", "", nearby + " | " + alerted},
	{"an alerted user whose report goes stale stays in", areaAlert + "; wait hour", "ann at 0.1", "", nearby + " | " + alerted},
	{"an alert is cancelled", areaAlert, "ann sends to=adhoc no-alert", "ann 200", ""},
	{"by a controller too", areaAlert, "dee sends to=adhoc no-alert", "dee 200", ""},
	{"but by nobody else", areaAlert, "bob sends to=adhoc no-alert", "bob 403/true", nearby + " | " + alerted},
	{"an unknown alert is not found", "", "ann sends to=adhoc no-alert", "ann 404", ""},
	{"the alerted are called", areaAlert, "ann invites to=adhoc alerted", "ann 200", nearby + " | " + alerted + " | adhoc: ann bob eve"},
	{"there is no such alert to call", "", "ann invites to=adhoc alerted", "ann 403/187", ""},
	{"one who leaves that call is no longer alerted", alertedCall, "bob leave", "", nearby + " | " + alerted + " | adhoc: ann eve"},
	{"until it joins again", alertedCall + "; bob leave", "bob invites to=adhoc alerted", "bob 200/123",
		nearby + " | " + alerted + " | adhoc: ann bob eve"},
}

// Ann and Tim belong to fire, Bob and Eve to med, and Dee to both. Those are chat groups, and form is a prearranged one.
const (
	following = "ann affiliate fire & tim affiliate fire & bob affiliate med"
	patched   = following + "; dee patches both groups=fire,med"
	both      = "both = fire med"
	fireAlarm = following + "; ann join fire emergency alert"
	inBoth    = both + " | emergency ann in both | alert ann in both"
)

var regroupFlows = []incidentFlow{
	{"groups are patched", following, "dee patches both groups=fire,med like=form", "dee 200", both},
	{"one who affiliates later is told", patched, "eve affiliate med", "", both},
	{"users are regrouped", "", "dee patches team users=ann,bob", "dee 200", "team = ann bob"},
	{"it needs the right", "", "ann patches both groups=fire,med", "ann 403/160", ""},
	{"so does its removal", patched, "ann unpatches both", "ann 403/161", both},
	{"the preconfigured group is unknown", "", "dee patches both groups=fire,med like=what", "dee 480", ""},
	{"the ID is in use", "", "dee patches chat groups=fire,med", "dee 403/165", ""},
	{"a group is unknown", "", "dee patches both groups=fire,what", "dee 404/113", ""},
	{"groups and users are mixed", "", "dee patches both groups=fire users=bob", "dee 400", ""},
	{"a group is regrouped already", patched, "dee patches more groups=chat,med", "dee 480/148", both},

	{"a regrouped group takes no call", patched, "ann join fire", "ann 403/148", both},
	{"nor a text", patched, "ann texts fire hi", "ann 403/148", both},
	{"its regroup does", patched, "ann texts both hi", "ann 202", both},
	{"nor does a preconfigured one", "ann affiliate form", "ann join form", "ann 403/167", ""},
	{"a call names no own group", patched, "ann invites to=both", "ann 403", both},
	{"or one outside the regroup", patched, "ann invites to=both via=chat", "ann 403/120", both},
	{"or one that it is not affiliated to", patched, "eve invites to=both via=med", "eve 403/120", both},
	{"a regroup of chat groups is joined", patched, "ann invites to=both via=fire; bob invites to=both via=med", "ann 200, bob 200",
		both + " | both: ann bob"},
	{"a prearranged one invites all", following + "; dee patches both groups=fire,med like=form", "ann invites to=both via=fire", "ann 200",
		both + " | both: ann bob tim"},
	{"regrouped users are called, and their groups go on", "tim join fire; dee patches team users=ann,bob like=form",
		"ann join team", "ann 200",
		"team = ann bob | fire: tim | team: ann bob"},
	{"a group's call ends", following + "; ann join fire & tim join fire", "dee patches both groups=fire,med", "dee 200", both},
	{"a plain phone dials its way into the regroup", patched, "eve invites to=med plainly", "eve 200", both + " | both: eve"},
	{"a plain phone is taken along", "eve invites to=med plainly", "dee patches both groups=fire,med", "dee 200", both + " | both: eve"},
	{"and brought back", patched + "; eve invites to=med plainly", "dee unpatches both", "dee 200", "med: eve"},

	{"a regroup is removed", patched + "; ann invites to=both via=fire", "dee unpatches both; ann join fire", "ann 200, dee 200", "fire: ann"},
	{"one of users too", "dee patches team users=ann,bob like=form; ann join team", "dee unpatches team", "dee 200", ""},
	{"it is made again", patched, "dee unpatches both; dee patches both groups=fire,chat", "dee 200 200", "both = chat fire"},
	{"an unknown one is not", "", "dee unpatches both", "dee 403/163", ""},
	{"nor one in an emergency", patched + "; ann join both emergency", "dee unpatches both", "dee 403/169",
		both + " | emergency ann in both | both: ann bob tim"},

	{"an emergency in a regrouped group is raised in the regroup", patched, "ann join fire emergency alert", "ann 200",
		inBoth + " | both: ann bob tim"},
	{"a patch carries an emergency over", fireAlarm, "dee patches both groups=fire,med", "dee 200", inBoth + " | both: ann bob tim"},
	{"a cancellation then ends it in both", fireAlarm + "; dee patches both groups=fire,med",
		"dee message both no-emergency no-alert of-ann", "dee 200", both + " | both: ann bob tim"},
	{"even if it was raised in two groups at once", "dee message fire alert & dee message med alert; dee patches both groups=fire,med",
		"dee message both no-alert; dee unpatches both", "dee 200 200", ""},
	{"a second press does not end it", fireAlarm + "; dee patches both groups=fire,med", "ann reinvite emergency alert", "ann 200",
		inBoth + " | both: ann bob tim"},
	{"a removal hands an alert back", patched + "; bob message med alert", "dee unpatches both", "dee 200", "alert bob in med"},
	{"and an emergency that it has crossed", patched + "; ann join fire emergency", "dee unpatches both anyway", "",
		"emergency ann in fire | fire: ann tim | med: bob"},
	{"a regroup of users keeps one that it has crossed", "dee patches team users=ann,bob like=form; ann join team emergency",
		"dee unpatches team anyway", "", "emergency ann in team | team: ann bob"},
	{"an emergency in a removed regroup is raised in the own group", patched + "; dee unpatches both", "ann join both emergency", "ann 200",
		"emergency ann in fire | fire: ann tim"},
	{"an emergency follows from one regroup to the next", fireAlarm + "; dee patches both groups=fire,med",
		"dee unpatches both anyway & dee patches next groups=fire,chat anyway", "",
		"next = chat fire | emergency ann in next | alert ann in next | med: bob | next: ann tim"},
}

// Each flow is played once for every step that it has and every node, which dies at that step. No emergency may be out of sight meanwhile.
func TestAnIncidentOutlivesANodeAfterAnyStep(t *testing.T) {
	for kind, flows := range map[string][]incidentFlow{"call": adHocCallFlows, "distress": adHocDistressFlows, "regroup": regroupFlows} {
		for _, flow := range flows {
			t.Run(kind+"/"+flow.name, func(t *testing.T) {
				t.Parallel()
				steps := flow.play(t, 0, 0)
				for step := 1; step <= steps; step++ {
					for victim := range 3 {
						flow.play(t, victim, step)
					}
				}
			})
		}
	}
}

func (flow incidentFlow) play(t *testing.T, victim, atStep int) (steps int) {
	s := newIncidentSim(t, 1)
	s.play(flow.given)
	for _, r := range s.radios {
		r.statuses = nil
	}
	distress := func() bool { return len(s.core.calls.Emergencies()) > 0 }
	hadDistress, wasHidden := distress(), false
	s.onStep = func() {
		wasHidden = wasHidden || s.core != nil && hadDistress && !distress()
		steps++
		if steps == atStep {
			s.kill(s.nodes[victim])
		}
	}
	s.play(flow.when)
	s.onStep = func() {}
	s.run(40 * model.Second) // A radio whose 200 went to a dead node gives up after 32 s.
	require.Equal(t, flow.answers, s.incidentAnswers(), "n%d died at step %d\n%v", victim, atStep, s)
	require.Equal(t, flow.state, s.incidentState(), "n%d died at step %d\n%v", victim, atStep, s)
	require.False(t, wasHidden && distress(), "the emergency was out of sight; n%d died at step %d\n%v", victim, atStep, s)
	s.checkAgreement()
	s.checkIncidentBeliefs()
	s.checkNobodyRings()
	s.checkNoIncidentLeaks()
	s.checkAuditLog()
	return steps
}

func TestWhatAnInvitationSaysOfItsGroup(t *testing.T) {
	s := newIncidentSim(t, 1)
	s.play("bob holds driver.1; ann invites emergency list=driver.1")
	group := s.groupNamed("adhoc")
	want := &model.Info{
		SessionType: model.AdHoc, RequestUri: id("bob"), CallingUser: id("ann"), CallingGroup: group, CalledAlias: id("driver.1"),
		Emergency: model.True, AdHoc: true,
	}
	require.Equal(t, want.String(), s.radios["bob"].incident.told.String())
	require.Equal(t, "mcpttp.15", s.radios["bob"].call().priority)

	s.play(following + "; dee patches both groups=fire,med like=form; ann invites to=both via=fire")
	want = &model.Info{
		SessionType: model.Prearranged, RequestUri: id("bob"), CallingUser: id("ann"), CallingGroup: id("both"), AssociatedGroup: id("med"),
	}
	require.Equal(t, want.String(), s.radios["bob"].incident.told.String())
}

func TestAMemberWhoCallsARegroupedGroupIsToldAgain(t *testing.T) {
	s := newIncidentSim(t, 1)
	s.play(patched + "; ann join fire & eve join med")
	require.Equal(t, 2, s.radios["ann"].incident.notices)
	require.Equal(t, 1, s.radios["eve"].incident.notices)
	require.Equal(t, 1, s.radios["bob"].incident.notices)
}

func TestARadioIsNeverToldThatACarriedEmergencyIsOver(t *testing.T) {
	s := newIncidentSim(t, 1)
	s.play(fireAlarm)
	s.onStep = func() { require.Equal(t, model.Emergency, s.radios["tim"].levels[id("fire")], "%v", s) }
	s.play("dee patches both groups=fire,med; ann reinvite emergency; dee unpatches both anyway")
	require.Equal(t, "emergency ann in fire | alert ann in fire | fire: ann tim | med: bob", s.incidentState())
}

// The member hears nothing for a moment, so word of the cancellation still waits behind its INVITE when it leaves.
func TestOneWhoLeavesAnAreaJustAfterACancellationIsStillTold(t *testing.T) {
	s := newIncidentSim(t, 1)
	s.play(areaAlert)
	eve := s.radios["eve"]
	eve.deaf = true
	s.do("ann", "invites", []string{"to=adhoc", "alerted"})
	s.run(100)
	s.do("ann", "sends", []string{"to=adhoc", "no-alert"})
	s.run(100)
	s.do("eve", "at", []string{"6"})
	s.run(100)
	eve.deaf = false
	s.run(model.Minute)
	require.NotContains(t, s.incidentState(), "alert")
	s.checkIncidentBeliefs()
}

func TestOneWhoRejoinsGetsTheAlertThatCameWithTheEmergency(t *testing.T) {
	s := newIncidentSim(t, 1)
	s.play(spread + "; ann invites emergency alert by=within:5000; eve leave; eve invites to=adhoc alerted")
	require.True(t, s.radios["eve"].alerts[s.groupNamed("adhoc")+id("ann")], "%v", s)
}
