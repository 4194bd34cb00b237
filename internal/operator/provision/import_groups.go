package provision

import (
	"maps"
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/internal/platform/pace"
)

// The columns of a sheet that change groups, and not the row's user.

const (
	joinColumn      = "groups"
	leaveColumn     = "leave_groups"
	affiliateColumn = "auto_affiliate"
)

var membershipColumns = []string{joinColumn, leaveColumn, affiliateColumn}

// memberships is those cells of one row.
type memberships struct {
	user  string
	cells mapping
}

// takeMemberships takes those cells out of an entry, and reports whether any has a value.
func takeMemberships(r *report, user string, entry *node) (_ memberships, has bool) {
	cells := &node{kind: mappingKind, line: entry.line}
	entry.pairs = slices.DeleteFunc(entry.pairs, func(p pair) bool {
		isOurs := slices.Contains(membershipColumns, p.key)
		if isOurs && p.value.kind != emptyKind {
			cells.pairs = append(cells.pairs, p)
		}
		return isOurs
	})
	return memberships{user, mapping{field{r, "a row", cells}}}, len(cells.pairs) > 0
}

// says reports whether a cell has just one of these words.
func (f field) says(words ...string) bool {
	return len(f.items) == 1 && slices.Contains(words, strings.ToLower(f.items[0].text))
}

// groupChanges gathers what all rows ask of one group, so that each group is copied and sorted once.
type groupChanges struct{ joining, leaving, affiliating []string }

type membershipEditor struct {
	domain  string
	hides   func(group string) bool
	changes map[string]*groupChanges // For every group that there is.
	// The users who leave every group that they do not join here, and whose automatic affiliations are replaced.
	leavingAll, unaffiliating map[string]bool
}

// changeMemberships replaces the groups of p that the rows change.
func changeMemberships(before *Running, p *model.Provisioning, rows []memberships) {
	if p == nil || len(rows) == 0 {
		return
	}
	hidden := map[string]bool{} // Many rows name the same group, and to judge one can take a look at each of its members.
	hides := func(group string) bool {
		if _, isJudged := hidden[group]; !isJudged {
			hidden[group] = before.hides(group)
		}
		return hidden[group]
	}
	e := membershipEditor{p.System.Domain, hides, map[string]*groupChanges{}, map[string]bool{}, map[string]bool{}}
	for _, g := range p.Groups {
		e.changes[g.Id] = &groupChanges{}
	}
	var pacer pace.Pacer
	for _, row := range rows {
		pacer.Step()
		e.read(row)
	}
	for i, g := range p.Groups {
		pacer.Step()
		p.Groups[i] = e.changed(g)
	}
}

func (e membershipEditor) read(row memberships) {
	joined, affiliated := e.groupsIn(row.cells.get(joinColumn)), []string(nil)
	switch cell := row.cells.get(affiliateColumn); {
	case cell.empty():
	case cell.says("yes", "true", "1"):
		affiliated = joined
		if len(joined) == 0 {
			cell.fault("yes stands for the groups of this row, and it has none: name the groups")
		}
	case !cell.says("no", "false", "0", "none"):
		affiliated = e.groupsIn(cell)
	}
	if row.cells.has(affiliateColumn) {
		e.unaffiliating[row.user] = true
	}
	for _, id := range affiliated {
		e.changes[id].affiliating = append(e.changes[id].affiliating, row.user)
	}
	joined = slices.Sorted(slices.Values(slices.Concat(joined, affiliated)))
	for _, id := range joined {
		e.changes[id].joining = append(e.changes[id].joining, row.user)
	}
	cell := row.cells.get(leaveColumn)
	if cell.says("all") {
		e.leavingAll[row.user] = true
		return
	}
	for _, id := range e.groupsIn(cell) {
		if _, isJoined := slices.BinarySearch(joined, id); isJoined {
			cell.fault("the same row puts the user into %s", id)
		}
		e.changes[id].leaving = append(e.changes[id].leaving, row.user)
	}
}

func (e membershipEditor) groupsIn(cell field) (ids []string) {
	for _, item := range cell.list() {
		switch id, err := uri.Within(e.domain, item.node.text); {
		case err != nil:
			item.fault("%v", err)
		case e.changes[id] == nil || e.hides(id):
			item.fault("there is no group %s: make it first", id)
		default:
			ids = append(ids, id)
		}
	}
	return ids
}

func (e membershipEditor) changed(old *model.Group) *model.Group {
	c := e.changes[old.Id]
	if len(c.joining)+len(c.leaving)+len(e.leavingAll)+len(e.unaffiliating) == 0 {
		return old
	}
	joining, leaving := setOf(c.joining), setOf(c.leaving)
	leaves := func(user string) bool { return leaving[user] || e.leavingAll[user] && !joining[user] }
	g := old.CloneVT()
	g.Members = union(slices.DeleteFunc(g.Members, leaves), c.joining)
	g.ListenOnly = slices.DeleteFunc(g.ListenOnly, leaves)
	g.AutoAffiliate = slices.DeleteFunc(g.AutoAffiliate, func(user string) bool { return leaves(user) || e.unaffiliating[user] })
	g.AutoAffiliate = union(g.AutoAffiliate, c.affiliating)
	return g
}

func setOf(items []string) map[string]bool {
	set := make(map[string]bool, len(items))
	for _, item := range items {
		set[item] = true
	}
	return set
}

// union is sorted.
func union(a, b []string) []string { return slices.Sorted(maps.Keys(setOf(slices.Concat(a, b)))) }
