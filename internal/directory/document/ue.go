package document

import (
	"cmp"
	"strconv"

	"holdfast/internal/model"
)

// What a handset is told to allow at once, where the system has no limit.
const (
	privateCallsAtOnce  = 2 // N10
	groupCallsAtOnce    = 3 // N4
	transmissionsAtOnce = 5 // N5
)

// ueConfiguration writes the document of TS 24.484 8.2. No group has priority over another.
func ueConfiguration(system *model.System, groups []*model.Group) []byte {
	if len(groups) == 0 { // The schema demands one.
		groups = []*model.Group{{Id: system.ServiceIdentity}}
	}
	w := newWriter("mcptt-UE-configuration", "xmlns", "urn:3gpp:mcptt:mcpttUEConfig:1.0", "domain", system.Domain)
	w.within("common", func() {
		w.within("private-call", func() { w.number("Max-Simul-Call-N10", privateCallsAtOnce) })
		w.begin("MCPTT-Group-Call")
		w.number("Max-Simul-Call-N4", cmp.Or(system.MaxGroupCalls, groupCallsAtOnce))
		w.number("Max-Simul-Trans-N5", transmissionsAtOnce)
		w.within("Prioritized-MCPTT-Group", func() {
			for i, g := range groups {
				w.begin("MCPTT-Group-Priority", "index", strconv.Itoa(i))
				w.text("MCPTT-Group-ID", g.Id)
				w.number("group-priority-hierarchy", 0)
				w.end()
			}
		})
		w.end()
	})
	w.begin("on-network")
	w.boolean("IPv6Preferred", false)
	w.boolean("Relay-Service", false)
	return w.finish()
}
