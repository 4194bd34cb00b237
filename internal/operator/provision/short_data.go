package provision

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
)

// The keys of short data: message_lifetime in settings, and a group's short_data and statuses.

const (
	maxMessageLifetime = 7 * 24 * time.Hour
	maxStatuses        = 256
	maxStatusLabel     = 100 // Bytes.
)

// messageLifetime returns 0 for the default, so that a file which spells that out needs no later cluster version.
func (f field) messageLifetime() int64 {
	lifetime := f.milliseconds(time.Duration(model.DefaultMessageLifetime)*time.Millisecond, maxMessageLifetime)
	if lifetime == model.DefaultMessageLifetime {
		return 0
	}
	return lifetime
}

func readShortData(g *model.Group, m mapping) {
	g.NoShortData = !m.get("short_data").boolean(true)
	f := m.get("statuses")
	f.is(mappingKind)
	if len(f.pairs) > maxStatuses {
		f.fault("a group has at most %d", maxStatuses)
		return
	}
	for _, p := range f.pairs {
		id := field{f.report, "a status ID", &node{kind: scalarKind, line: p.line, text: p.key}}.number(0, 0, sds.MaxStatus)
		label, _ := field{f.report, "a status's label", p.value}.text()
		switch {
		case label == "" || len(label) > maxStatusLabel:
			f.faults.add(p.line, "the status %d needs a label of 1 to %d bytes", id, maxStatusLabel)
		case g.StatusLabel(uint16(id)) != "":
			f.faults.add(p.line, "the status %d is defined twice", id)
		}
		g.Statuses = append(g.Statuses, &model.GroupStatus{Id: id, Label: label})
	}
	slices.SortFunc(g.Statuses, func(a, b *model.GroupStatus) int { return cmp.Compare(a.Id, b.Id) })
}

func describeStatuses(g *model.Group) (statuses Entry) {
	for _, status := range g.Statuses {
		statuses = append(statuses, Item{strconv.Itoa(int(status.Id)), status.Label})
	}
	return statuses
}

// describeShortData leaves the key out while it has its default, so that the first release can still read the export.
func describeShortData(g *model.Group) any {
	if g.NoShortData {
		return false
	}
	return ""
}
