package dialog

import (
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/call"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/sip/internal/siptest"
	"holdfast/sip/internal/wire"
)

// oneUser knows only the user bob, and reaches everybody by one flow.
type oneUser struct {
	*fixture
	flow *model.Flow
}

func (e oneUser) User(id string) *model.User {
	if id != "sip:bob@x" {
		return nil
	}
	return &model.User{Id: id, PublicIdentity: "sip:+200@ims"}
}

func (e oneUser) Bindings(string) []*model.Binding {
	return []*model.Binding{{Contact: "sip:radio@127.0.0.7", PublicIdentity: "sip:+100@ims", Flow: e.flow}}
}

func TestWhomOurFirstRequestsAreFrom(t *testing.T) {
	const bob, public, group, service = "sip:bob@x", "sip:+200@ims", "sip:fire@x", "sip:mcptt@x"
	core, partner := &model.Flow{Core: true}, &model.Flow{Partner: "y"}
	invite := func(c *model.Content) call.Effect { return call.Invite{Leg: 9, Content: c} }
	with := func(info *model.Info) *model.Content { return &model.Content{Body: &model.Body{Info: info}} }
	private, ofGroup := with(&model.Info{CallingUser: bob}), with(&model.Info{CallingUser: bob, CallingGroup: group})
	withheld := &model.Content{Body: private.Body, Anonymous: true}
	for name, c := range map[string]struct {
		flow           *model.Flow
		effect         call.Effect
		from, asserted string
	}{
		"a private call":           {testFlow, invite(private), bob, bob},
		"with SDP alone":           {testFlow, invite(&model.Content{Body: &model.Body{}, Caller: bob}), bob, bob},
		"with privacy":             {testFlow, invite(withheld), model.Anonymous, service},
		"a group call":             {testFlow, invite(ofGroup), group, group},
		"an alert":                 {testFlow, call.SendMessage{Leg: 9, Content: ofGroup}, group, service},
		"a private call by a core": {core, invite(private), public, public},
		"a partner's by a core":    {core, invite(with(&model.Info{CallingUser: "sip:pat@y"})), service, service},
		"a group call by a core":   {core, invite(ofGroup), service, service},
		"an alert by a core":       {core, call.SendMessage{Leg: 9, Content: ofGroup}, service, service},
		"to a partner":             {partner, invite(private), bob, service},
		"to it with privacy":       {partner, invite(withheld), bob, service},
	} {
		f := newFixture(t)
		f.Dialogs = New(oneUser{f, c.flow}, &journal.Journal{}, &journal.Records{}, f.now)
		r, err := wire.Parse([]byte(f.do(c.effect)[0]), c.flow)
		require.Nil(t, err, name)
		require.Equal(t, []string{c.from, c.asserted}, []string{wire.AddressURI(r.From), wire.AddressURI(r.Header("p-asserted-identity"))}, name)
		require.Equal(t, c.effect == invite(withheld), r.Anonymous, name)
	}
}

func TestOurAnswersAssertTheServiceExceptToAPlainPhone(t *testing.T) {
	const asserted = "P-Asserted-Identity: <sip:mcptt@x>\r\n"
	f := newFixture(t)
	f.called()
	has(t, f.do(call.Progress{Leg: f.leg, Status: 180})[0], asserted)
	has(t, f.do(call.Accept{Leg: f.leg, Content: content(nil)})[0], asserted)

	f = newFixture(t)
	r, _ := wire.Parse([]byte(f.Compose("INVITE sip:bob@x", siptest.SDP, siptest.SDPType)), testFlow)
	r.Plain = true
	f.Receive(r.Message, f.now)
	require.NotContains(t, f.do(call.Progress{Leg: 1, Status: 180})[0], "P-Asserted")
	require.NotContains(t, f.do(call.Accept{Leg: 1, Content: content(nil)})[0], "P-Asserted")
}
