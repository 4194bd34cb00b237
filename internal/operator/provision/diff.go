package provision

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"holdfast/internal/model"
	"holdfast/internal/platform/pace"
)

// maxListed is how many of the items that a list gains, or loses, a detail names.
const maxListed = 10

// What becomes of a record.
const (
	Added   = "added"
	Changed = "changed"
	Deleted = "deleted"
)

// Change is the difference in one record.
type Change struct {
	Action string `json:"action"`
	// Kind is system, role, partner, gateway, webhook, recorder, user, group or alias.
	Kind string `json:"kind"`
	ID   string `json:"id"`
	// Details has a line for each key that changed. None shows a password or a digest.
	Details []string `json:"details,omitempty"`
	// Old and New are pointers to the records, of which one may be nil.
	Old, New Record `json:"-"`
}

// Record is one of the model's.
type Record interface {
	MarshalVT() ([]byte, error)
	SizeVT() int
}

// Diff returns what turns one system into another, by kind and then by ID.
func Diff(from *Running, to *Edited) []Change {
	alone := func(s *model.System) []*model.System {
		s = s.CloneVT()
		s.Partners, s.Gateways, s.Webhooks, s.Recorders = nil, nil, nil, nil
		return []*model.System{s}
	}
	lists := [][]Change{
		diff("system", alone(from.System), alone(to.System), (*model.System).GetDomain, describeSystem),
		diff("role", from.Roles, to.Roles, (*model.Role).GetName, describeRole),
		diff(Partners.Noun, from.System.Partners, to.System.Partners, (*model.Partner).GetDomain, DescribePartner),
		diff(Gateways.Noun, from.System.Gateways, to.System.Gateways, (*model.Gateway).GetName, DescribeGateway),
		diff(Webhooks.Noun, from.System.Webhooks, to.System.Webhooks, (*model.Webhook).GetName, describeWithSecret),
		diff(Recorders.Noun, from.System.Recorders, to.System.Recorders, (*model.Recorder).GetName, DescribeRecorder),
		diffUsers(from.Users, to),
		diff(Groups.Noun, from.Groups, to.Groups, (*model.Group).GetId, DescribeGroup),
		diff(Aliases.Noun, from.Aliases, to.Aliases, (*model.Alias).GetId, DescribeAlias),
	}
	count := 0
	for _, list := range lists {
		count += len(list)
	}
	var pacer pace.Pacer
	changes := make([]Change, 0, count)
	for _, list := range lists {
		for _, c := range list {
			pacer.Step()
			changes = append(changes, c)
		}
	}
	return changes
}

func diff[R interface {
	Record
	EqualVT(R) bool
}](kind string, from, to []R, id func(R) string, describe func(R) Entry) (changes []Change) {
	left := make(map[string]R, len(from))
	for _, r := range from {
		left[id(r)] = r
	}
	for _, r := range to {
		switch old, had := left[id(r)]; {
		case !had:
			changes = append(changes, Change{Added, kind, id(r), nil, old, r})
		case !old.EqualVT(r):
			changes = append(changes, Change{Changed, kind, id(r), details("", describe(old), describe(r)), old, r})
		}
		delete(left, id(r))
	}
	for id, old := range left {
		var none R
		changes = append(changes, Change{Deleted, kind, id, nil, old, none})
	}
	sortByID(changes)
	return changes
}

func diffUsers(from UserIndex, to *Edited) (changes []Change) {
	var pacer pace.Pacer
	if added := len(to.Users) - from.Count(); added > 0 {
		changes = make([]Change, 0, added) // To grow a list of a million would copy it in one step.
	}
	kept := 0
	for _, u := range to.Users {
		pacer.Step()
		old := from.ByID(u.Id)
		if old == nil {
			changes = append(changes, Change{Added, Users.Noun, u.Id, nil, old, u})
			continue
		}
		kept++
		if !old.EqualVT(u) {
			changes = append(changes, Change{Changed, Users.Noun, u.Id, details("", describeWithDigest(old), describeWithDigest(u)), old, u})
		}
	}
	deleted := func(old *model.User) {
		changes = append(changes, Change{Deleted, Users.Noun, old.Id, nil, old, (*model.User)(nil)})
	}
	if to.DeletedUser != "" {
		deleted(from.ByID(to.DeletedUser))
	}
	if to.Pruned && kept < from.Count() {
		listed := make(map[string]bool, len(to.Users))
		for _, u := range to.Users {
			pacer.Step()
			listed[u.Id] = true
		}
		for old := range from.After("") {
			pacer.Step()
			if !listed[old.Id] {
				deleted(old)
			}
		}
	}
	sortByID(changes)
	return changes
}

func sortByID(changes []Change) {
	var pacer pace.Pacer
	slices.SortFunc(changes, func(a, b Change) int {
		pacer.Step()
		return strings.Compare(a.ID, b.ID)
	})
}

func details(prefix string, from, to Entry) (lines []string) {
	seen := map[string]bool{}
	for _, item := range slices.Concat(to, from) {
		old, now := from.get(item.Key), to.get(item.Key)
		if seen[item.Key] || reflect.DeepEqual(old, now) {
			continue
		}
		seen[item.Key] = true
		key, opaque := prefix+item.Key, either(old == nil, "set", either(now == nil, "removed", Changed))
		if item.Key == "mutual_aid" {
			lines = append(lines, key+": "+listDetail(grantsOf(old), grantsOf(now)))
			continue
		}
		switch item.Value.(type) {
		case Entry:
			if item.Key == "password_digest" {
				lines = append(lines, "password: "+opaque)
				continue
			}
			was, _ := old.(Entry)
			is, _ := now.(Entry)
			lines = append(lines, details(key+".", was, is)...)
		case []Entry:
			lines = append(lines, details(key+".", byName(old), byName(now))...)
		case []string:
			was, _ := old.([]string)
			is, _ := now.([]string)
			lines = append(lines, key+": "+listDetail(was, is))
		case *model.Shape:
			lines = append(lines, key+": "+opaque)
		default:
			lines = append(lines, key+": "+either(item.Key == "ca" || strings.HasSuffix(item.Key, "secret"), opaque, shown(old)+" -> "+shown(now)))
		}
	}
	return lines
}

func listDetail(was, is []string) string {
	items := slices.Concat(listed("+", Missing(is, was)), listed("-", Missing(was, is)))
	return either(len(items) == 0, "in another order", strings.Join(items, " "))
}

// byName keys each entry by its name, or else by its ID.
func byName(entries any) (named Entry) {
	list, _ := entries.([]Entry)
	for _, e := range list {
		named = append(named, Item{fmt.Sprint(cmp.Or(e.get("name"), e.get("id"))), e})
	}
	return named
}

func shown(value any) string {
	if value == nil {
		return "(none)"
	}
	return scalar(fmt.Sprint(value))
}

func listed(sign string, items []string) []string {
	words := mapped(items[:min(len(items), maxListed)], func(item string) string { return sign + item })
	if more := len(items) - maxListed; more > 0 {
		words = append(words, fmt.Sprintf("(%s%d more)", sign, more))
	}
	return words
}

// Missing returns the items that are not among the others, sorted.
func Missing(items, others []string) []string {
	left := make(map[string]bool, len(items))
	for _, item := range items {
		left[item] = true
	}
	for _, item := range others {
		delete(left, item)
	}
	return slices.Sorted(maps.Keys(left))
}
