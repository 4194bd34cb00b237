package provision

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
	"holdfast/internal/platform/pace"
)

// The edits of one record, as the API makes them.

// A Collection is one of a file's lists.
type Collection struct {
	Key, Noun string
	idKey     string
}

// The collections.
var (
	Users     = Collection{"users", "user", "id"}
	Groups    = Collection{"groups", "group", "id"}
	Aliases   = Collection{"aliases", "alias", "id"}
	Partners  = Collection{"partners", "partner", "domain"}
	Gateways  = Collection{"gateways", "gateway", "name"}
	Webhooks  = Collection{"webhooks", "webhook", "name"}
	Recorders = Collection{"recorders", "recorder", "name"}
)

// HasIdentities reports whether its records are known by URIs. The others are known by names in lower case.
func (c Collection) HasIdentities() bool { return c.idKey == "id" }

func (c Collection) idOf(entry *node) string {
	text := mapping{field{node: entry.opened()}}.get(c.idKey).node.text
	if !c.HasIdentities() {
		return strings.ToLower(text)
	}
	id, _ := uri.Canonical(text) // A faulty ID is reported later, when the entry is read.
	return id
}

func (c Collection) idsIn(top mapping) map[string]bool {
	ids := map[string]bool{}
	var pacer pace.Pacer
	for _, entry := range top.get(c.Key).items {
		pacer.Step()
		ids[c.idOf(entry)] = true
	}
	return ids
}

// Find describes one record without its password, or returns nil.
func (c Collection) Find(p *Running, id string) Entry {
	switch c {
	case Users:
		return DescribeUser(p.Users.ByID(id))
	case Groups:
		return DescribeGroup(find(p.Groups, (*model.Group).GetId, id))
	case Aliases:
		return DescribeAlias(find(p.Aliases, (*model.Alias).GetId, id))
	case Gateways:
		return DescribeGateway(p.System.Gateway(id))
	case Webhooks:
		return DescribeWebhook(p.System.Webhook(id))
	case Recorders:
		return DescribeRecorder(p.System.Recorder(id))
	}
	return DescribePartner(p.System.Partner(id))
}

// Put makes or replaces one record from JSON with the keys of the file. With patch, the keys
// that it leaves out stay as they are, and null gives a key its default. A password stays
// either way, unless it is set. The ignored keys are those that the caller shows beside a record's own.
func (c Collection) Put(id string, body []byte, patch bool, ignored ...string) Edit {
	return func(current *Running) (*Edited, []string, error) {
		r, old := newReport(), c.Find(current, id)
		if !r.fits(countAny(string(body), ",:[") * 2 * valueCost) {
			return r.result("", nil)
		}
		var keys map[string]any
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.UseNumber()
		err := decoder.Decode(&keys)
		if err != nil || keys == nil || decoder.More() { // The decoder's error could quote a password, so it is not shown.
			r.faults.add(1, "the body must be one JSON object, with the keys of a %s in the provisioning file", c.Noun)
			return r.result("", nil)
		}
		if old == nil && patch {
			return nil, nil, fmt.Errorf("%w %s %s", ErrMissing, c.Noun, id)
		}
		if !patch {
			old = Entry{{c.idKey, id}}
		}
		entry := overlay(treeOf(old, 1), treeOf(keys, 1))
		expandNames(entry, current.System.GetDomain(), "id", "auto_affiliate")
		if c.idOf(entry) != id {
			r.faults.add(1, "%s: it must be that of the path, %s", c.idKey, id)
		}
		switch c {
		case Users:
			entry = keepPassword(r, entry, current.editableUser(id))
		case Webhooks:
			entry = keepSecret(entry, current.System.Webhook(id))
		}
		entry.pairs = slices.DeleteFunc(entry.pairs, func(p pair) bool { return p.value.kind == emptyKind || slices.Contains(ignored, p.key) })
		return r.result("", merge(r, treeOf(Entry{{c.Key, []*node{entry}}}, 1), attachedFiles(nil), &unchanged{Running: *current}))
	}
}

// keepPassword gives an entry that says nothing of a password the one that its user has.
func keepPassword(r *report, entry *node, u *model.User) *node {
	m := mapping{field{r, "a user", entry}}
	if len(u.GetCredentials()) == 0 || m.has("password") || m.has("password_digest") {
		return entry
	}
	identity := u.Id
	if f := m.get("public_identity"); !f.empty() {
		identity, _ = uri.Canonical(f.node.text)
	}
	if identity != "" && identity != u.PublicIdentity {
		r.faults.add(entry.line, "public_identity: it was %s, and the stored digest depends on it, so give the password again", u.PublicIdentity)
	}
	return overlay(treeOf(Entry{{"password_digest", describeDigest(u)}}, entry.line), entry)
}

// Delete removes one record. A user also leaves its groups, and the aliases that it could hold. The lists of
// may_call and callers are left to the operator, because one that became empty would allow anyone.
func (c Collection) Delete(id string) Edit {
	return func(current *Running) (*Edited, []string, error) {
		if c.Find(current, id) == nil {
			return nil, nil, fmt.Errorf("%w %s %s", ErrMissing, c.Noun, id)
		}
		gone := map[string]bool{id: true}
		rest := &unchanged{Running: *current, deleted: id}
		rest.System = current.System.CloneVT()
		deletedUser := ""
		switch c {
		case Users:
			rest.replacedUsers, deletedUser = gone, id
			removeUser(&rest.Running, id)
		case Groups:
			rest.Groups = except(rest.Groups, (*model.Group).GetId, gone)
		case Aliases:
			rest.Aliases = except(rest.Aliases, (*model.Alias).GetId, gone)
		case Partners:
			rest.System.Partners = except(rest.System.Partners, (*model.Partner).GetDomain, gone)
		case Gateways:
			rest.System.Gateways = except(rest.System.Gateways, (*model.Gateway).GetName, gone)
		case Webhooks:
			rest.System.Webhooks = except(rest.System.Webhooks, (*model.Webhook).GetName, gone)
		case Recorders:
			rest.System.Recorders = except(rest.System.Recorders, (*model.Recorder).GetName, gone)
		}
		r := newReport()
		next := merge(r, treeOf(Entry{}, 1), attachedFiles(nil), rest)
		next.DeletedUser = deletedUser
		return r.result("", next)
	}
}

func without(ids []string, id string) []string {
	return slices.DeleteFunc(ids, func(each string) bool { return each == id })
}

func withoutMember(g *model.Group, user string) *model.Group {
	g = g.CloneVT()
	g.Members, g.ListenOnly, g.AutoAffiliate = without(g.Members, user), without(g.ListenOnly, user), without(g.AutoAffiliate, user)
	return g
}

func removeUser(p *Running, user string) {
	p.Groups, p.Aliases = slices.Clone(p.Groups), slices.Clone(p.Aliases)
	for i, g := range p.Groups {
		if g.HasMember(user) {
			p.Groups[i] = withoutMember(g, user)
		}
	}
	for i, a := range p.Aliases {
		if a.Admits(user) || slices.ContainsFunc(a.Areas, func(each *model.Area) bool { return slices.Contains(each.Users, user) }) {
			a = a.CloneVT()
			a.Users, p.Aliases[i] = without(a.Users, user), a
			for _, each := range a.Areas {
				each.Users = without(each.Users, user)
			}
		}
	}
}

// Membership puts a user into a group, or takes it out.
func Membership(group, user string, member bool) Edit {
	return func(current *Running) (*Edited, []string, error) {
		g := find(current.Groups, (*model.Group).GetId, group)
		switch {
		case g == nil:
			return nil, nil, fmt.Errorf("%w group %s", ErrMissing, group)
		case !member && !g.HasMember(user):
			return nil, nil, fmt.Errorf("%w member %s in %s", ErrMissing, user, group)
		case !member:
			g = withoutMember(g, user)
		case !g.HasMember(user):
			g = g.CloneVT()
			g.Members = append(g.Members, user)
		}
		r := newReport()
		document := treeOf(Entry{{Groups.Key, []Entry{DescribeGroup(g)}}}, 1)
		return r.result("", merge(r, document, attachedFiles(nil), &unchanged{Running: *current}))
	}
}
