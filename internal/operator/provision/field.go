package provision

import (
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	maxText = 1024 // Bytes of one value.
	// maxUnknownKeys is how many of one mapping are reported. Each costs a search for a suggestion, and a merge key repeats them all.
	maxUnknownKeys = 20
)

// field is a value and the key that it stands under. Its methods read it as one
// type or another. They report what is wrong and return a harmless value, so that
// the check goes on; a field that is left out or empty gives its default.
type field struct {
	*report
	name string
	*node
}

func (f field) fault(format string, args ...any) {
	f.faults.add(f.line, f.name+": "+format, args...)
}

func (f field) empty() bool { return f.kind == emptyKind }

// is reports whether the field has the kind. To be of another is a fault, but not to be empty.
func (f field) is(want kind) bool {
	if f.kind != want && f.kind != emptyKind && f.kind != faultyKind {
		f.faults.add(f.line, "%s must be %s, but it is %s", f.name, want, f.kind)
	}
	return f.kind == want
}

func (f field) text() (text string, ok bool) {
	switch {
	case !f.is(scalarKind):
	case len(f.node.text) > maxText:
		f.fault("longer than %d bytes", maxText)
	case strings.ContainsFunc(f.node.text, unicode.IsControl):
		f.fault("holds a line break or another control character")
	default:
		return f.node.text, true
	}
	return "", false
}

// oneOf returns the choice that the field names in any letter case, or else "".
func (f field) oneOf(choices ...string) string {
	text, ok := f.text()
	if !ok {
		return ""
	}
	for _, choice := range choices {
		if strings.EqualFold(text, choice) {
			return choice
		}
	}
	f.fault("%s is unknown%s", quote(text), suggest(text, choices))
	return ""
}

func (f field) boolean(fallback bool) bool {
	text, ok := f.text()
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true
	case "false", "no", "off":
		return false
	}
	if ok {
		f.fault("%s is neither true nor false", quote(text))
	}
	return fallback
}

func (f field) number(fallback, least, most uint32) uint32 {
	text, ok := f.text()
	if !ok {
		return fallback
	}
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil || uint32(n) < least || uint32(n) > most {
		f.fault("%s is not a whole number from %d to %d", quote(text), least, most)
		return fallback
	}
	return uint32(n)
}

// milliseconds reads a duration of at least a second.
func (f field) milliseconds(fallback, most time.Duration) int64 {
	text, ok := f.text()
	d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
	switch {
	case !ok:
	case err != nil:
		f.fault("%s is not a duration: write it with s, m or h, like 30s or 1h30m", quote(text))
	case d < time.Second || d > most:
		f.fault("%s is not from 1s to %.0fh", quote(text), most.Hours())
	default:
		return d.Milliseconds()
	}
	return fallback.Milliseconds()
}

// millisecondsOrNever gives 0 for never.
func (f field) millisecondsOrNever(fallback, most time.Duration) int64 {
	if strings.EqualFold(f.node.text, "never") {
		return 0
	}
	return f.milliseconds(fallback, most)
}

// entries reads a list of mappings, each of which is called name.
func (f field) entries(name string) []field {
	if !f.is(listKind) {
		return nil
	}
	entries := make([]field, 0, len(f.items))
	for _, item := range f.items {
		if item.kind == emptyKind {
			f.faults.add(item.line, "%s: an entry is empty", f.name)
		} else {
			entries = append(entries, field{f.report, name, item})
		}
	}
	return entries
}

// list reads a list of single values. One alone needs no brackets.
func (f field) list() []field {
	if f.kind == scalarKind {
		return []field{f}
	}
	return f.entries(f.name)
}

// mapping is a field whose keys are known.
type mapping struct{ field }

// mapping reports the keys that are not among those given. An empty field has no keys.
func (f field) mapping(keys ...string) (m mapping, ok bool) {
	f.node = f.opened()
	ok = f.is(mappingKind) || f.empty()
	unknown := 0
	for _, p := range f.pairs {
		if unknown < maxUnknownKeys && !f.faults.isFull() && !slices.Contains(keys, p.key) {
			unknown++
			f.faults.add(p.line, "%s is unknown in %s%s", describeKey(p.key, p.value), f.name, suggest(p.key, keys))
		}
	}
	return mapping{f}, ok
}

// withoutExtensions drops the keys that begin with x-, which are a place to keep anchors.
func (f field) withoutExtensions() field {
	n := *f.node
	n.pairs = slices.DeleteFunc(slices.Clone(n.pairs), func(p pair) bool { return strings.HasPrefix(p.key, "x-") })
	f.node = &n
	return f
}

func (m mapping) has(key string) bool {
	return slices.ContainsFunc(m.pairs, func(p pair) bool { return p.key == key })
}

func (m mapping) get(key string) field {
	for _, p := range m.pairs {
		if p.key == key {
			return field{m.report, key, p.value}
		}
	}
	return field{m.report, key, &node{line: m.line}}
}

func (m mapping) require(key string) field {
	f := m.get(key)
	if f.empty() {
		m.faults.add(f.line, "%s has no %s", m.name, key)
	}
	return f
}
