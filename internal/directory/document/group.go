package document

import (
	"sync"

	"holdfast/internal/model"
)

const (
	// maxListedMembers bounds the work for one document. In a larger group, each member is shown only itself.
	maxListedMembers = 2000
	// maxCached is in bytes.
	maxCached = 32 << 20
	// A group with fewer members than minCachedMembers is cheaper to write again than to keep.
	minCachedMembers = 16
)

// group returns the document of TS 24.481 7.2 as a member sees it. edition is from before the group's members are read.
func (l *Library) group(reader *model.User, g *model.Group, edition uint64) Document {
	switch {
	case len(g.Members) > maxListedMembers:
		return newDocument(l.writeGroup(reader, g, []string{reader.Id}))
	case len(g.Members) < minCachedMembers:
		return newDocument(l.writeGroup(reader, g, g.Members))
	}
	key := groupView{g.Id, reader.Agency}
	if doc, found := l.groups.get(key, g, edition); found {
		return doc
	}
	doc := newDocument(l.writeGroup(reader, g, g.Members))
	l.groups.put(key, cachedGroup{doc, g, edition})
	return doc
}

// ReadWithoutMembers is Read for a group, without its list (TS 24.481 6.3.16). The ETag is that of the whole document.
func (l *Library) ReadWithoutMembers(user string, access *model.DocumentAccess, p Path) (Document, error) {
	doc, err := l.Read(user, access, p)
	if err != nil {
		return doc, err
	}
	g := l.directory.Group(p.Owner)
	if g == nil {
		return Document{}, ErrNotFound
	}
	return Document{l.writeGroup(nil, g, nil), doc.ETag}, nil
}

func (l *Library) writeGroup(reader *model.User, g *model.Group, members []string) []byte {
	w := newWriter("group", "xmlns", "urn:oma:xml:poc:list-service", "xmlns:rl", "urn:ietf:params:xml:ns:resource-lists",
		"xmlns:cp", commonPolicy, "xmlns:oxe", "urn:oma:xml:xdm:extensions", "xmlns:mcpttgi", "urn:3gpp:ns:mcpttGroupInfo:1.0")
	w.begin("list-service", "uri", g.Id)
	w.textIfAny("display-name", g.Name)
	if members != nil {
		w.within("list", func() { l.writeMembers(w, reader, g, members) })
	}
	w.boolean("mcpttgi:on-network-invite-members", g.Prearranged)
	if g.Disabled {
		w.empty("mcpttgi:on-network-disabled")
	}
	if g.PreconfiguredOnly {
		w.boolean("mcpttgi:preconfigured-group-use-only", true)
	}
	w.number("mcpttgi:on-network-max-participant-count", g.MaxParticipants)
	w.duration("mcpttgi:on-network-hang-timer", g.HangTime)
	w.duration("mcpttgi:on-network-maximum-duration", g.MaxCallTime)
	w.duration("mcpttgi:on-network-in-progress-emergency-state-cancellation-timeout", g.EmergencyTimeout)
	w.duration("mcpttgi:on-network-in-progress-imminent-peril-state-cancellation-timeout", g.EmergencyTimeout)
	w.within("mcpttgi:preferred-voice-encodings", func() { w.empty("mcpttgi:encoding", "name", g.Codec) })
	w.boolean("mcpttgi:protect-media", false)
	w.boolean("mcpttgi:protect-floor-control-signalling", false)
	w.within("cp:ruleset", func() { w.within("cp:rule", func() { w.memberRule(g) }, "id", "members") })
	w.begin("oxe:supported-services")
	w.begin("oxe:service", "enabler", "urn:urn-7:3gpp-service.ims.icsi.mcptt")
	w.begin("oxe:group-media")
	w.empty("mcpttgi:mcptt-speech")
	return w.finish()
}

func (l *Library) writeMembers(w *writer, reader *model.User, g *model.Group, members []string) {
	view := l.viewOf(reader)
	for _, id := range members {
		member := l.directory.UserOnce(id) // It is nil for a partner's user.
		if !view.Reaches(member.GetAgency()) {
			continue
		}
		w.begin("entry", "uri", id)
		w.textIfAny("rl:display-name", member.GetName())
		if role := l.directory.RoleNamed(member.GetRole()); role != nil {
			w.number("mcpttgi:user-priority", role.FloorPriority)
		}
		if g.ListensOnly(id) {
			w.empty("mcpttgi:on-network-recvonly")
		}
		w.end()
	}
}

func (w *writer) memberRule(g *model.Group) {
	w.within("cp:conditions", func() { w.empty("is-list-member") })
	w.within("cp:actions", func() {
		w.boolean("allow-initiate-conference", true)
		w.boolean("join-handling", true)
		w.boolean("mcpttgi:on-network-allow-conference-state", true)
		w.boolean("mcpttgi:on-network-allow-getting-member-list", len(g.Members) <= maxListedMembers)
		w.boolean("mcpttgi:allow-MCPTT-emergency-call", g.AllowsEmergency)
		w.boolean("mcpttgi:allow-imminent-peril-call", g.AllowsImminentPeril)
		w.boolean("mcpttgi:allow-MCPTT-emergency-alert", g.AllowsAlert)
	})
}

// groupCache has a group's document written once for all its members, who each ask for it after a change.
type groupCache struct {
	mu      sync.Mutex
	entries map[groupView]cachedGroup
	size    int
}

// groupView names those to whom a group looks the same.
type groupView struct{ group, agency string }

type cachedGroup struct {
	Document
	of      *model.Group
	edition uint64
}

func (c *groupCache) get(key groupView, g *model.Group, edition uint64) (Document, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	cached := c.entries[key]
	return cached.Document, cached.of == g && cached.edition == edition
}

// put makes room by dropping entries at random.
func (c *groupCache) put(key groupView, entry cachedGroup) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		c.entries = map[groupView]cachedGroup{}
	}
	c.size += cap(entry.Content) - cap(c.entries[key].Content)
	c.entries[key] = entry
	for other, cached := range c.entries {
		if c.size <= maxCached {
			return
		}
		c.size -= cap(cached.Content)
		delete(c.entries, other)
	}
}
