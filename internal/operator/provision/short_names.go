package provision

import (
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
)

// referringKeys are those whose values name records.
var referringKeys = []string{"members", "listen_only", "users", "callers", "may_call", "emergency_group"}

// expandNames lets an entry of a sheet or of the API refer to a record as a command does, by its bare name.
func expandNames(entry *node, domain string, moreKeys ...string) {
	for _, p := range entry.pairs {
		switch {
		case p.key == "areas":
			for _, area := range p.value.items {
				expandNames(area, domain)
			}
		case slices.Contains(referringKeys, p.key) || slices.Contains(moreKeys, p.key):
			expandName(p.value, domain)
			for _, item := range p.value.items {
				expandName(item, domain)
			}
		}
	}
}

// expandName leaves a faulty name for its reader to report, and so too a telephone number that lacks its tel:.
func expandName(n *node, domain string) {
	if n.kind != scalarKind || strings.Contains(n.text, ":") || strings.HasPrefix(n.text, "+") {
		return
	}
	if id, err := uri.Within(domain, n.text); err == nil {
		n.text = id
	}
}
