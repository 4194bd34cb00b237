package directory

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// kindNames names each kind of record for an operator.
var kindNames = map[string]string{
	systemKey: "system", roleKey: "role", userKey: "user", groupKey: "group", aliasKey: "alias", tokenKey: "token",
	registrationKey: "registration", affiliationKey: "affiliation", activationKey: "activation", locationKey: "location",
	aliasVersionKey: "alias version", auditKey: "audit",
}

// Err returns nil while every record can be read. Otherwise this node's copy lacks the records that
// cannot, until each has been replaced or deleted. It can change only during a call of Apply.
// It counts the records but does not name them, since their keys hold users' IDs and anybody may ask for readiness.
func (d *Directory) Err() error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if len(d.unreadableByKind) == 0 {
		return nil
	}
	var counts []string
	for _, kind := range slices.Sorted(maps.Keys(d.unreadableByKind)) {
		counts = append(counts, fmt.Sprintf("%s: %d", kindNames[kind], d.unreadableByKind[kind]))
	}
	return fmt.Errorf("the directory has records that cannot be read (%s); the log names them", strings.Join(counts, ", "))
}

// setUnreadable records whether the latest value of a key could not be decoded.
func (t *tables) setUnreadable(key string, unreadable bool) {
	kind, _ := splitKey(key)
	switch {
	case unreadable == t.unreadable[key]:
	case unreadable:
		t.unreadable[key] = true
		t.unreadableByKind[kind]++
	default:
		delete(t.unreadable, key)
		t.unreadableByKind[kind]--
		if t.unreadableByKind[kind] == 0 {
			delete(t.unreadableByKind, kind)
		}
	}
}
