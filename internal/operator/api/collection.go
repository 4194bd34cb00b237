package api

import (
	"context"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
	"holdfast/internal/platform/pace"
)

const (
	defaultPage = 100
	maxPage     = 10_000
	maxNamed    = 200
)

var collections = []provision.Collection{
	provision.Users, provision.Groups, provision.Aliases, provision.Partners, provision.Gateways, provision.Webhooks, provision.Recorders,
}

// collection serves one of the provisioning file's lists.
type collection struct {
	server
	provision.Collection
	list func(d scopedDirectory, after string) listing
	// state tells what a record is doing now, under stateKeys. A PUT ignores those, so that it takes what a GET gave.
	state     func(ctx context.Context, d scopedDirectory, id string) (provision.Entry, error)
	stateKeys []string
}

// listing is a collection's records in the order of their IDs, and their number. It may leave out those up to the ID asked for.
type listing struct {
	records iter.Seq[listed]
	total   int
}

type listed struct {
	id, name string
	identity string // A user's public identity.
	agency   string
	entry    func() provision.Entry
}

func (c collection) endpoints() []endpoint {
	one := " /v1/" + c.Key + "/{id}"
	changer, parameters := admin, "search ids brief after limit"
	if c.HasIdentities() {
		changer, parameters = provisioner, parameters+" agency"
	}
	return []endpoint{
		{"GET /v1/" + c.Key, parameters, reader, c.page},
		{http.MethodGet + one, "", reader, c.withID(c.get)},
		{http.MethodPut + one, "dry_run", changer, c.withID(c.put)},
		{http.MethodPatch + one, "dry_run", changer, c.withID(c.patch)},
		{http.MethodDelete + one, "dry_run", changer, c.withID(c.delete)},
	}
}

func (c collection) canonical(text string) (string, error) {
	if !c.HasIdentities() {
		return strings.ToLower(text), nil
	}
	return c.identity(text)
}

func (c collection) withID(serve func(w http.ResponseWriter, r *http.Request, id string)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id, err := c.canonical(r.PathValue("id"))
		if err != nil {
			fail(w, http.StatusNotFound, err.Error())
			return
		}
		serve(w, r, id)
	}
}

func (c collection) get(w http.ResponseWriter, r *http.Request, id string) {
	d, ok := c.directory(w, r)
	if !ok {
		return
	}
	entry := c.Find(d.Running(), id)
	if g := d.Group(id); c.Key == provision.Groups.Key && g.GetRegroup() != nil {
		entry = provision.DescribeGroup(g)
	}
	if entry == nil {
		fail(w, http.StatusNotFound, "there is no "+c.Noun+" "+id)
		return
	}
	if c.state != nil {
		state, err := c.state(r.Context(), d, id)
		if err != nil {
			unavailable(w, err)
			return
		}
		entry = append(entry, state...)
	}
	reply(w, http.StatusOK, entry)
}

func (c collection) put(w http.ResponseWriter, r *http.Request, id string) {
	if body, ok := readBody(w, r, provision.MaxFileSize); ok {
		c.update(w, r, "api", c.Put(id, body, false, c.stateKeys...))
	}
}

func (c collection) patch(w http.ResponseWriter, r *http.Request, id string) {
	if body, ok := readBody(w, r, provision.MaxFileSize); ok {
		c.update(w, r, "api", c.ifInScope(r, c.Collection, id, c.Put(id, body, true, c.stateKeys...)))
	}
}

func (c collection) delete(w http.ResponseWriter, r *http.Request, id string) {
	c.update(w, r, "api", c.ifInScope(r, c.Collection, id, c.Delete(id)))
}

func (c collection) page(w http.ResponseWriter, r *http.Request) {
	limit, ok := pageSize(w, r)
	if !ok {
		return
	}
	selects, ok := selection(w, r)
	if !ok {
		return
	}
	d, ok := c.directory(w, r)
	if !ok {
		return
	}
	after := r.URL.Query().Get("after")
	// A selection must read every record to count its matches. A plain page reads only its own.
	var found listing
	switch {
	case r.URL.Query().Has("ids"):
		found, ok = c.listNamed(w, r, d)
	case selects == nil:
		found = c.list(d, after)
	default:
		found = c.list(d, "")
	}
	if !ok {
		return
	}
	if selects != nil {
		found.total = 0
	}
	entries, last, next := []provision.Entry{}, "", ""
	isBrief := isTrue(r, "brief")
	var pacer pace.Pacer
	for each := range found.records {
		pacer.Step()
		if selects != nil {
			if !selects(each) {
				continue
			}
			found.total++
		}
		switch {
		case each.id <= after:
		case len(entries) < limit && isBrief:
			entries, last = append(entries, each.brief()), each.id
		case len(entries) < limit:
			entries, last = append(entries, each.entry()), each.id
		default:
			next = last
		}
		if next != "" && selects == nil {
			break
		}
	}
	reply(w, http.StatusOK, map[string]any{c.Key: entries, "total": found.total, "next": next})
}

// selection returns nil if the request wants all records. It only narrows a list that is in the token's scope already.
func selection(w http.ResponseWriter, r *http.Request) (selects func(listed) bool, ok bool) {
	search, named := strings.ToLower(r.URL.Query().Get("search")), r.URL.Query().Get("agency")
	switch agency, err := model.ParseAgency(named); {
	case named == "" && search == "":
		return nil, true
	case named == "":
		return func(l listed) bool { return l.matches(search) }, true
	case err != nil:
		fail(w, http.StatusBadRequest, fmt.Sprintf("agency: %q %v", named, err))
		return nil, false
	default:
		return func(l listed) bool { return l.agency == agency && l.matches(search) }, true
	}
}

// matches takes a search in lower case.
func (l listed) matches(search string) bool {
	has := func(text string) bool { return strings.Contains(strings.ToLower(text), search) }
	// An identity keeps the letters of other scripts percent-encoded, and people type the letters.
	spells := func(id string) bool {
		letters, _ := url.PathUnescape(id) // A faulty escape gives "".
		return has(id) || letters != id && has(letters)
	}
	return spells(l.id) || has(l.name) || l.identity != l.id && spells(l.identity)
}

func (l listed) brief() provision.Entry {
	if l.name == "" {
		return entryOf([]string{"id"}, l.id)
	}
	return entryOf([]string{"id", "name"}, l.id, l.name)
}

// listNamed lists the records that the parameter ids names. It passes over an ID that has none.
func (c collection) listNamed(w http.ResponseWriter, r *http.Request, d scopedDirectory) (_ listing, ok bool) {
	ids := strings.Fields(r.URL.Query().Get("ids"))
	if len(ids) > maxNamed {
		fail(w, http.StatusBadRequest, fmt.Sprintf("ids: name at most %d, not %d", maxNamed, len(ids)))
		return listing{}, false
	}
	for i, text := range ids {
		ids[i], _ = c.canonical(text) // Text that is no identity gives "", which names nothing.
	}
	slices.Sort(ids)
	var named []listed
	for _, id := range slices.Compact(ids) {
		entry := c.Find(d.Running(), id)
		if entry == nil {
			continue
		}
		each := listed{id: id, entry: func() provision.Entry { return entry }}
		switch c.Collection {
		case provision.Users:
			each.name, each.identity = d.User(id).GetName(), d.User(id).GetPublicIdentity()
			each.agency = d.User(id).GetAgency()
			each.entry = func() provision.Entry { return append(entry, c.presence(d, id)...) }
		case provision.Groups:
			each.name, each.agency = d.Group(id).GetName(), d.Group(id).GetAgency()
		case provision.Aliases:
			held, _ := c.aliasState(r.Context(), d, id) // It cannot fail.
			entry = append(entry, held...)
			if a := d.Alias(id); a != nil {
				each.agency = a.Agency
			}
		}
		named = append(named, each)
	}
	return listing{slices.Values(named), len(named)}, true
}

func describeEach[T any](records iter.Seq[T], names func(T) (id, name string), describe func(T) provision.Entry) iter.Seq[listed] {
	return func(yield func(listed) bool) {
		var current T
		entry := func() provision.Entry { return describe(current) }
		for current = range records {
			each := listed{entry: entry}
			each.id, each.name = names(current)
			if owned, hasAgency := any(current).(interface{ GetAgency() string }); hasAgency {
				each.agency = owned.GetAgency()
			}
			if !yield(each) {
				return
			}
		}
	}
}

// listAll is for the short lists, which need not begin at any ID.
func listAll[T any](records []T, names func(T) (id, name string), describe func(T) provision.Entry) listing {
	return listing{describeEach(slices.Values(records), names, describe), len(records)}
}

func (s server) listUsers(d scopedDirectory, after string) listing {
	users := d.Running().Users
	records := func(yield func(listed) bool) {
		var u *model.User
		entry := func() provision.Entry { return append(provision.DescribeUser(u), s.presence(d, u.Id)...) }
		for u = range users.After(after) {
			if !yield(listed{u.Id, u.Name, u.PublicIdentity, u.Agency, entry}) {
				return
			}
		}
	}
	return listing{records, users.Count()}
}

func listGroups(d scopedDirectory, _ string) listing {
	return listAll(d.Running().Groups, func(g *model.Group) (_, _ string) { return g.Id, g.Name }, provision.DescribeGroup)
}

func listAliases(d scopedDirectory, _ string) listing {
	return listAll(d.Running().Aliases, func(a *model.Alias) (_, _ string) { return a.Id, "" },
		func(a *model.Alias) provision.Entry { return append(provision.DescribeAlias(a), holders(d, a)...) })
}

func listPartners(d scopedDirectory, _ string) listing {
	partners := slices.SortedFunc(slices.Values(d.System().Partners),
		func(a, b *model.Partner) int { return strings.Compare(a.Domain, b.Domain) })
	return listAll(partners, func(p *model.Partner) (_, _ string) { return p.Domain, "" }, provision.DescribePartner)
}

func listGateways(d scopedDirectory, _ string) listing {
	return listAll(d.System().Gateways, func(g *model.Gateway) (_, _ string) { return g.Name, "" }, provision.DescribeGateway)
}

func listWebhooks(d scopedDirectory, _ string) listing {
	return listAll(d.System().Webhooks, func(w *model.Webhook) (_, _ string) { return w.Name, "" }, provision.DescribeWebhook)
}

func listRecorders(d scopedDirectory, _ string) listing {
	return listAll(d.System().Recorders, func(r *model.Recorder) (_, _ string) { return r.Name, "" }, provision.DescribeRecorder)
}
