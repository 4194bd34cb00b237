package api

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"time"

	"holdfast/cluster"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

// What users, groups and aliases are doing now, beside how they are provisioned.

var (
	userStateKeys  = []string{"has_password", "devices", "groups", "listen_only_in", "affiliations", "aliases", "location"}
	groupStateKeys = []string{"emergency", "imminent_peril", "emergency_users", "alerts", "affiliated", "regroup"}
	aliasStateKeys = []string{"holders"}
)

// Device is a registered radio or phone.
type Device struct {
	Contact   string    `json:"contact"`
	Instance  string    `json:"instance,omitempty"`
	Node      string    `json:"node"`
	Address   string    `json:"address"`
	Transport string    `json:"transport"`
	Expires   time.Time `json:"expires"`
	// Reachable is false if its connection has closed, or if only a node that is down could send to it.
	Reachable bool `json:"reachable"`
}

// Location is a user's last report.
type Location struct {
	User string `json:"user"`
	Position
	At    time.Time `json:"at"`
	Fresh bool      `json:"fresh"`
}

func entryOf(keys []string, values ...any) (e provision.Entry) {
	for i, value := range values {
		e = append(e, provision.Item{Key: keys[i], Value: value})
	}
	return e
}

func (s server) userState(_ context.Context, d scopedDirectory, id string) (provision.Entry, error) {
	return s.presence(d, id), nil
}

func (s server) presence(d scopedDirectory, user string) provision.Entry {
	devices, aliases := []Device{}, []string{}
	for _, b := range d.Registration(user).Valid(time.Now().UnixMilli()) {
		devices = append(devices, Device{
			Contact: b.Contact, Instance: b.Instance, Node: b.Flow.GetEdge(), Address: b.Flow.GetRemote(), Transport: b.Flow.Transport(),
			Expires: timeOf(b.ExpiresAt), Reachable: s.Reachable(b),
		})
	}
	for _, h := range activeAliases(d, user) {
		aliases = append(aliases, h.Alias)
	}
	groups, chosen := d.Memberships(user), d.Affiliation(user)
	affiliations := slices.DeleteFunc(slices.Concat(groups, chosen.GetGroups()), func(id string) bool {
		return d.Directory.Partner(id) == nil && !d.Group(id).Affiliates(user, chosen)
	})
	slices.Sort(affiliations)
	hasPassword, location := len(d.User(user).GetCredentials()) > 0, locate(d, user, d.Location(user))
	listenOnly := slices.DeleteFunc(list(groups), func(id string) bool { return !d.Group(id).ListensOnly(user) })
	state := entryOf(userStateKeys, hasPassword, devices, list(groups), listenOnly, list(slices.Compact(affiliations)), aliases, location)
	if len(listenOnly) == 0 || s.Cluster().Version < cluster.Version2 {
		return withoutLaterKey(state, "listen_only_in")
	}
	return state
}

// withoutLaterKey leaves out a key that a node of the first release refuses in a PUT. During an upgrade,
// a load balancer may send such a node what an upgraded one has answered to a GET.
func withoutLaterKey(state provision.Entry, key string) provision.Entry {
	return slices.DeleteFunc(state, func(item provision.Item) bool { return item.Key == key })
}

func activeAliases(d scopedDirectory, user string) []*model.ActiveAlias {
	return d.Activation(user).Held(d.Registration(user), time.Now().UnixMilli())
}

func locate(d scopedDirectory, user string, l *model.Location) *Location {
	if l.GetPosition() == nil {
		return nil
	}
	fresh := time.Now().UnixMilli()-l.At <= d.System().LocationFreshness
	return &Location{user, Position{l.Position.Latitude, l.Position.Longitude}, timeOf(l.At), fresh}
}

func (s server) groupState(ctx context.Context, d scopedDirectory, id string) (provision.Entry, error) {
	g, err := s.Group(ctx, id)
	regroup := d.RegroupOf(id).GetId()
	state := entryOf(groupStateKeys, g.GetLevel() == model.Emergency, g.GetLevel() == model.ImminentPeril,
		list(g.GetEmergencyUsers()), list(g.GetAlerts()), list(g.GetAffiliated()), regroup)
	if regroup == "" {
		return withoutLaterKey(state, "regroup"), err
	}
	return state, err
}

func (s server) aliasState(_ context.Context, d scopedDirectory, id string) (provision.Entry, error) {
	if a := d.Alias(id); a != nil {
		return holders(d, a.Alias), nil
	}
	return holders(d, &model.Alias{}), nil // It has just been deleted.
}

func holders(d scopedDirectory, a *model.Alias) provision.Entry {
	inactive := func(user string) bool { return model.FindActiveAlias(activeAliases(d, user), a.Id) == nil }
	return entryOf(aliasStateKeys, slices.DeleteFunc(list(a.Users), inactive))
}

// locations lists the latest reports first.
func (s server) locations(w http.ResponseWriter, r *http.Request) {
	limit, ok := pageSize(w, r)
	if !ok {
		return
	}
	if d, ok := s.directory(w, r); ok {
		latest, total := []*Location{}, 0
		keepLatest := func() {
			slices.SortFunc(latest, func(a, b *Location) int { return cmp.Or(b.At.Compare(a.At), cmp.Compare(a.User, b.User)) })
			latest = latest[:min(len(latest), limit)]
		}
		for user, l := range d.Locations() {
			if l.Position != nil {
				latest = append(latest, locate(d, user, l))
				total++
			}
			if len(latest) == 2*limit { // There may be millions.
				keepLatest()
			}
		}
		keepLatest()
		reply(w, http.StatusOK, map[string]any{"locations": latest, "total": total})
	}
}
