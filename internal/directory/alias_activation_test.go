package directory

import (
	"bytes"
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/cluster"
	"holdfast/internal/model"
)

const registrationEnd = 1000

// office is a directory whose store is a map, with a clock that ticks at each activation.
// Ann, Bob and Cat may activate the desk and take it over; Dan may only activate it, and Eve neither.
type office struct {
	*Directory
	t       *testing.T
	records map[string][]byte
	now     int64
	// rival runs once, between the next transaction's reads and its commit.
	rival func()
}

func newOffice(t *testing.T, desk *model.Alias) *office {
	o := &office{t: t, records: map[string][]byte{}}
	o.Directory = New(o)
	desk.Id, desk.Users = "desk", []string{"ann", "bob", "cat", "dan"}
	p := &model.Provisioning{
		System:  &model.System{Domain: "x.org"},
		Roles:   []*model.Role{{Name: "senior", Rights: uint64(model.AliasTakeover)}},
		Users:   []*model.User{{Id: "ann", Role: "senior"}, {Id: "bob", Role: "senior"}, {Id: "cat", Role: "senior"}, {Id: "dan"}, {Id: "eve"}},
		Aliases: []*model.Alias{desk, {Id: "gate", Users: desk.Users}},
	}
	_, err := o.Provision(t.Context(), p)
	require.NoError(t, err)
	for _, u := range p.Users {
		o.register(u.Id, 1, registrationEnd)
	}
	return o
}

func (o *office) Version() int { return 2 }

func (o *office) UpdateDirectory(ctx context.Context, expect, changes []cluster.Change) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if rival := o.rival; rival != nil {
		o.rival = nil
		rival()
	}
	for _, c := range expect {
		if !bytes.Equal(o.records[c.Key], c.Value) {
			return cluster.ErrConflict
		}
	}
	for _, c := range changes {
		o.records[c.Key] = c.Value
	}
	_, err := o.Apply(changes, false)
	return err
}

func (o *office) register(user string, epoch uint64, until int64) {
	require.NoError(o.t, o.EditRegistration(o.t.Context(), user, func(r *model.Registration) {
		r.Epoch, r.Bindings = epoch, []*model.Binding{{ExpiresAt: until}}
	}))
}

func (o *office) deregister(user string) {
	require.NoError(o.t, o.EditRegistration(o.t.Context(), user, func(r *model.Registration) { r.Bindings = nil }))
}

func (o *office) publish(user string, wanted *model.Presence) {
	o.now++
	require.NoError(o.t, o.Activate(o.t.Context(), user, o.now, func(p *model.Publication) *model.Presence {
		p.Id = "by " + user
		return wanted
	}))
}

func (o *office) activate(user string, aliases ...string) {
	o.publish(user, &model.Presence{Listed: aliases})
}

func (o *office) takeOver(user string) {
	o.publish(user, &model.Presence{Listed: []string{"desk"}, TakeOver: true})
}

func (o *office) holders(alias string) (users []string) {
	for _, user := range []string{"ann", "bob", "cat", "dan", "eve"} {
		if model.FindActiveAlias(o.Activation(user).Held(o.Registration(user), o.now), alias) != nil {
			users = append(users, user)
		}
	}
	return users
}

func TestWhoComesToHoldAnAlias(t *testing.T) {
	for name, c := range map[string]struct {
		places   uint32
		takeover bool
		story    func(*office)
		holders  []string
	}{
		"any number without a limit": {0, false, func(o *office) {
			o.activate("bob", "desk")
			o.activate("cat", "desk")
		}, []string{"ann", "bob", "cat"}},
		"only its own users": {0, false, func(o *office) { o.activate("eve", "desk") }, []string{"ann"}},
		"only registered users": {0, false, func(o *office) {
			o.deregister("bob")
			o.activate("bob", "desk")
			o.register("bob", 1, registrationEnd)
		}, []string{"ann"}},
		"no more than its limit": {2, false, func(o *office) {
			o.activate("bob", "desk")
			o.activate("cat", "desk")
		}, []string{"ann", "bob"}},

		"a holder who asks again keeps its place": {1, false, func(o *office) { o.activate("ann", "desk", "gate") }, []string{"ann"}},
		"a refresh changes nothing":               {1, false, func(o *office) { o.publish("ann", nil) }, []string{"ann"}},
		"leaving it out frees the place": {1, false, func(o *office) {
			o.activate("ann", "gate")
			o.activate("bob", "desk")
		}, []string{"bob"}},
		"deregistration frees the place": {1, false, func(o *office) {
			o.deregister("ann")
			o.activate("bob", "desk")
		}, []string{"bob"}},
		"a registration that lapses frees the place": {1, false, func(o *office) {
			o.register("ann", 1, o.now+1)
			o.activate("bob", "desk")
		}, []string{"bob"}},
		"registering anew does not bring it back": {1, false, func(o *office) {
			o.deregister("ann")
			o.register("ann", 2, registrationEnd)
		}, nil},

		"a take-over displaces the longest holder": {2, true, func(o *office) {
			o.activate("dan", "desk")
			o.takeOver("bob")
			o.takeOver("cat")
		}, []string{"bob", "cat"}},
		"a take-over displaces nobody if there is room": {2, true, func(o *office) { o.takeOver("bob") }, []string{"ann", "bob"}},
		"no take-over unless it is asked for":           {1, true, func(o *office) { o.activate("bob", "desk") }, []string{"ann"}},
		"no take-over unless the alias allows it":       {1, false, func(o *office) { o.takeOver("bob") }, []string{"ann"}},
		"no take-over unless the role allows it":        {1, true, func(o *office) { o.takeOver("dan") }, []string{"ann"}},

		"one of two who race for the last place": {2, false, func(o *office) {
			o.rival = func() { o.activate("cat", "desk") }
			o.activate("bob", "desk")
		}, []string{"ann", "cat"}},
		"the later of two who race to take over": {1, true, func(o *office) {
			o.rival = func() { o.takeOver("cat") }
			o.takeOver("bob")
		}, []string{"bob"}},
		"one who asks just as the holder leaves": {1, false, func(o *office) {
			o.rival = func() { o.deregister("ann") }
			o.activate("bob", "desk")
		}, []string{"bob"}},
	} {
		t.Run(name, func(t *testing.T) {
			o := newOffice(t, &model.Alias{MaxHolders: c.places, Takeover: c.takeover})
			o.activate("ann", "desk")
			c.story(o)
			require.Equal(t, c.holders, o.holders("desk"))
		})
	}
}

func TestActivationKeepsWhatItCanAndSinceWhen(t *testing.T) {
	o := newOffice(t, &model.Alias{})
	o.activate("ann", "gate")
	o.activate("ann", "unknown", "gate", "desk", "desk")
	want := &model.Activation{
		Holdings: []*model.ActiveAlias{{Alias: "desk", Since: 2}, {Alias: "gate", Since: 1}},
		Epoch:    1, Version: 2, Publication: &model.Publication{Id: "by ann"},
	}
	require.True(t, want.EqualVT(o.Activation("ann")), o.Activation("ann"))
}

func TestOnlyWhoMayTakeOverIsToldThatItCan(t *testing.T) {
	o := newOffice(t, &model.Alias{MaxHolders: 1, Takeover: true})
	for _, user := range []string{"ann", "bob", "dan"} {
		o.activate(user, "desk")
	}
	require.Equal(t, []string{"desk"}, o.Activation("bob").TakeoverPossible)
	require.Empty(t, o.Activation("dan").TakeoverPossible)
}

func TestADisplacedHolderKeepsItsOtherAliasesAndIsTold(t *testing.T) {
	o := newOffice(t, &model.Alias{MaxHolders: 1, Takeover: true})
	o.activate("ann", "desk", "gate")
	before := o.Activation("ann")
	o.takeOver("bob")
	require.Equal(t, []string{"ann"}, o.holders("gate"))
	require.Greater(t, o.Activation("ann").Version, before.Version)
	require.Empty(t, o.Activation("ann").Publication.GetId(), "its own PUBLISH was not the cause")
	require.Len(t, before.Holdings, 2, "a record that readers hold never changes")
}
