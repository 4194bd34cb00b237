package provision

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"holdfast/internal/model"
)

// Entry is a record in the words of the file: the way back from what the readers make.
// A value is a string, bool, uint32, []string, Entry, []Entry or *model.Shape.
type Entry []Item

// Item is one key of an Entry.
type Item struct {
	Key   string
	Value any
}

// MarshalJSON keeps the order of the keys.
func (e Entry) MarshalJSON() ([]byte, error) {
	out := []byte{'{'}
	for i, item := range e {
		if shape, ok := item.Value.(*model.Shape); ok {
			item.Value = geoJSON(shape)
		}
		key, _ := json.Marshal(item.Key) // A string always marshals.
		value, err := json.Marshal(item.Value)
		if err != nil {
			return nil, err
		}
		if i > 0 {
			out = append(out, ',')
		}
		out = append(append(append(out, key...), ':'), value...)
	}
	return append(out, '}'), nil
}

func (e Entry) get(key string) any {
	if i := slices.IndexFunc(e, func(item Item) bool { return item.Key == key }); i >= 0 {
		return e[i].Value
	}
	return nil
}

// trimmed leaves out the keys that have no value. An empty allow stays: it allows nothing, and a missing one allows all.
func (e Entry) trimmed() Entry {
	return slices.DeleteFunc(e, func(item Item) bool {
		switch v := item.Value.(type) {
		case string:
			return v == ""
		case []string:
			return len(v) == 0 && item.Key != "allow"
		case Entry:
			return v == nil
		case []Entry:
			return len(v) == 0
		case *model.Shape:
			return v == nil
		}
		return false
	})
}

// treeOf returns what would be read from a file that had an Entry, or decoded JSON, all on one line.
func treeOf(value any, line int) *node {
	n := &node{line: line}
	switch v := value.(type) {
	case nil:
	case *node:
		return v
	case Entry:
		n.kind = mappingKind
		for _, item := range v {
			n.pairs = append(n.pairs, pair{item.Key, line, treeOf(item.Value, line)})
		}
	case map[string]any:
		var e Entry
		for _, key := range slices.Sorted(maps.Keys(v)) {
			e = append(e, Item{key, v[key]})
		}
		return treeOf(e, line)
	case []any:
		return listOf(v, line)
	case []string:
		return listOf(v, line)
	case []Entry:
		return listOf(v, line)
	case []*node:
		return listOf(v, line)
	case *model.Shape:
		n.kind, n.text = scalarKind, string(geoJSON(v))
	case string:
		n.kind, n.text = scalarKind, v
	default:
		n.kind, n.text = scalarKind, fmt.Sprint(v)
	}
	return n
}

func listOf[T any](items []T, line int) *node {
	return &node{kind: listKind, line: line, items: mapped(items, func(item T) *node { return treeOf(item, line) })}
}

func mapped[T, U any](items []T, convert func(T) U) []U {
	converted := make([]U, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

func geoJSON(shape *model.Shape) json.RawMessage {
	polygons := mapped(shape.Polygons, func(p *model.Polygon) [][][]float64 {
		return mapped(p.Rings, func(r *model.Ring) [][]float64 { return slices.Collect(slices.Chunk(r.Coordinates, 2)) })
	})
	coordinates, _ := json.Marshal(polygons) // It fails only for NaN or infinity, which no checked shape has.
	return fmt.Appendf(nil, `{"type": "MultiPolygon", "coordinates": %s}`, coordinates)
}

func duration(milliseconds int64) string {
	if milliseconds == 0 {
		return "never"
	}
	text := (time.Duration(milliseconds) * time.Millisecond).String()
	for _, end := range [...]string{"m0s", "h0m"} {
		if strings.HasSuffix(text, end) {
			text = text[:len(text)-2]
		}
	}
	return text
}

func either(is bool, yes, no string) string {
	if is {
		return yes
	}
	return no
}

// ifSet leaves a later key out while it has its default, so that the first release can still read the export.
func ifSet[T ~int32 | int64 | uint32](value T, text string) string {
	return either(value != 0, text, "")
}

// describeSystem leaves out the partners, gateways, webhooks and recorders.
func describeSystem(s *model.System) Entry {
	var issuer Entry
	if i := s.Issuer; i != nil {
		issuer = Entry{{"issuer", i.Url}, {"audience", i.Audience}, {"claim", i.Claim}, {"ca", string(i.Ca)}}.trimmed()
	}
	return Entry{{"domain", s.Domain}, {"trusted_cores", s.TrustedCores}, {"oidc", issuer}, {"settings", Entry{
		{"service_identity", s.ServiceIdentity}, {"pre_established_identity", s.PreestablishedIdentity},
		{"ring_timeout", duration(s.RingTimeout)}, {"first_floor", either(s.CalleeTalksFirst, "callee", "caller")},
		{"private_max_talk_time", duration(s.PrivateMaxTalkTime)}, {"emergency_behaviour", either(s.PublishedEmergency, "published", "draft")},
		{"resource_priority", Entry{{"normal", s.NormalPriority}, {"imminent_peril", s.ImminentPerilPriority},
			{"emergency", s.EmergencyPriority}}},
		{"codecs", s.Codecs}, {"location_interval", duration(s.LocationInterval)}, {"location_freshness", duration(s.LocationFreshness)},
		{"media_encryption", encryptionNames[s.MediaEncryption]}, {"digest_algorithms", s.DigestAlgorithms},
		{"private_max_call_time", ifSet(s.PrivateMaxCallTime, duration(s.PrivateMaxCallTime))},
		{"max_affiliations", ifSet(s.MaxAffiliations, fmt.Sprint(s.MaxAffiliations))},
		{"adhoc", describeAdHocSettings(s.AdHoc)},
		{"handsets", describeHandsetSettings(s.Handsets)},
		{"max_group_calls", ifSet(s.MaxGroupCalls, fmt.Sprint(s.MaxGroupCalls))},
		{"record", ifSet(int64(s.Record), strings.ToLower(s.Record.String()))},
		{"isolated_operation", ifSet(s.IsolatedOperation, isolatedOperationNames[s.IsolatedOperation])},
		{"message_lifetime", ifSet(s.MessageLifetime, duration(s.MessageLifetime))},
	}.trimmed()}, {"operators", describeOperators(s.Operators)}, {"mutual_aid", describeMutualAid(s.MutualAid)}}.trimmed()
}

func describeRole(r *model.Role) Entry {
	hasAll := model.Right(r.Rights) == model.AllRights
	allow := slices.DeleteFunc(slices.Clone(rightNames), func(name string) bool {
		if name == "all" {
			return !hasAll
		}
		return !r.Allows(rights[name]) || hasAll && rights[name]&model.NamedRights == 0
	})
	return Entry{{"allow", allow}, {"floor_priority", r.FloorPriority}}
}

// DescribeUser leaves out the password. Like the others, it gives nil for nil.
func DescribeUser(u *model.User) Entry {
	if u == nil {
		return nil
	}
	return Entry{
		{"id", u.Id}, {"public_identity", either(u.PublicIdentity == u.Id, "", u.PublicIdentity)}, {"name", u.Name}, {"role", u.Role},
		{"disabled", u.Disabled}, {"may_call", u.MayCall}, {"private_call_device", u.PrivateCallDevice},
		{"phone_number", u.DialIn.GetNumber()}, {"phone_callers", u.DialIn.GetCallers()}, {"organization", u.Organization},
		{"agency", u.Agency}, {"emergency_group", u.EmergencyGroup},
	}.trimmed()
}

func describeWithDigest(u *model.User) Entry {
	return append(DescribeUser(u), Item{"password_digest", describeDigest(u)}).trimmed()
}

func describeDigest(u *model.User) (digest Entry) {
	for i, c := range u.Credentials {
		hashes := Entry{{"md5", hex.EncodeToString(c.Md5)}, {"sha256", hex.EncodeToString(c.Sha256)}}.trimmed()
		if i > 0 {
			hashes = Entry{{"user_part", hashes}}
		}
		digest = append(digest, hashes...)
	}
	return digest
}

// DescribeGroup returns a group's entry.
func DescribeGroup(g *model.Group) Entry {
	if g == nil {
		return nil
	}
	allow := without([]string{
		either(g.AllowsEmergency, "emergency-call", ""),
		either(g.AllowsImminentPeril, "imminent-peril-call", ""),
		either(g.AllowsAlert, "emergency-alert", ""),
	}, "")
	var preconfiguredOnly any = ""
	if g.PreconfiguredOnly {
		preconfiguredOnly = true
	}
	var record any = ""
	if g.Record != nil {
		record = *g.Record
	}
	return Entry{
		{"id", g.Id}, {"name", g.Name}, {"type", either(g.Prearranged, model.Prearranged, model.Chat)}, {"disabled", g.Disabled},
		{"members", g.Members}, {"listen_only", g.ListenOnly}, {"auto_affiliate", g.AutoAffiliate}, {"allow", allow},
		{"emergency_timeout", duration(g.EmergencyTimeout)}, {"max_talk_time", duration(g.MaxTalkTime)}, {"hang_time", duration(g.HangTime)},
		{"max_participants", g.MaxParticipants}, {"codec", g.Codec}, {"queueing", g.Queueing}, {"preconfigured_only", preconfiguredOnly},
		{"media_encryption", encryptionNames[g.MediaEncryption]}, {"max_call_time", ifSet(g.MaxCallTime, duration(g.MaxCallTime))},
		{"phone_number", g.DialIn.GetNumber()}, {"phone_callers", g.DialIn.GetCallers()}, {"record", record},
		{"short_data", describeShortData(g)}, {"statuses", describeStatuses(g)}, {"agency", g.Agency},
	}.trimmed()
}

// DescribeAlias returns an alias's entry.
func DescribeAlias(a *model.Alias) Entry {
	if a == nil {
		return nil
	}
	areas := mapped(a.Areas, func(a *model.Area) Entry {
		return append(Entry{{"name", a.Name}}, Entry{{"users", a.Users}, {"geometry", a.Shape}}.trimmed()...)
	})
	return Entry{
		{"id", a.Id}, {"users", a.Users}, {"callers", a.Callers}, {"max_holders", a.MaxHolders}, {"takeover", a.Takeover},
		{"fallback", a.Fallback}, {"allowed_area", a.AllowedArea}, {"areas", areas}, {"agency", a.Agency},
	}.trimmed()
}

// DescribePartner returns a partner's entry.
func DescribePartner(p *model.Partner) Entry {
	if p == nil {
		return nil
	}
	return Entry{
		{"domain", p.Domain}, {"addresses", p.Addresses}, {"role", p.Role}, {"service_identity", p.ServiceIdentity}, {"ca", string(p.Ca)},
	}.trimmed()
}
