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
	unreadable := d.read().unreadable.Map()
	if unreadable.Len() == 0 {
		return nil
	}
	byKind := map[string]int{}
	for key := range unreadable.All() {
		kind, _ := splitKey(key)
		byKind[kind]++
	}
	var counts []string
	for _, kind := range slices.Sorted(maps.Keys(byKind)) {
		counts = append(counts, fmt.Sprintf("%s: %d", kindNames[kind], byKind[kind]))
	}
	return fmt.Errorf("the directory has records that cannot be read (%s); the log names them", strings.Join(counts, ", "))
}
