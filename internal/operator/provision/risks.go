package provision

import (
	"fmt"
	"strings"

	"holdfast/internal/model"
)

// manyMembers is how many removals make a change worth a second look.
const manyMembers = 10

// Risks words what the changes do that is easily done by accident, as by an old file or backup, and is hard to notice afterwards.
func Risks(changes []Change) (risks []string) {
	var shrunk, enabled, released []string
	removals, isAnyEmptied := 0, false
	for _, c := range changes {
		switch old := c.Old.(type) {
		case *model.Group:
			now := c.New.(*model.Group)
			if lost := len(Missing(old.GetMembers(), now.GetMembers())); lost > 0 {
				shrunk = append(shrunk, fmt.Sprintf("%s (%d of %d)", c.ID, lost, len(old.Members)))
				removals += lost
				isAnyEmptied = isAnyEmptied || now != nil && len(now.Members) == 0 && lost > 1
			}
		case *model.User:
			if old.GetDisabled() && c.Action == Changed && !c.New.(*model.User).Disabled {
				enabled = append(enabled, c.ID)
			}
		}
		if c.Action == Changed && agencyOf(c.Old) != "" && agencyOf(c.New) == "" {
			released = append(released, c.ID)
		}
	}
	if removals >= manyMembers || isAnyEmptied {
		risks = append(risks, fmt.Sprintf("this removes %d members from groups: %s", removals, someOf(shrunk)))
	}
	if len(enabled) > 0 {
		risks = append(risks, "this lets disabled users back in: "+someOf(enabled))
	}
	if len(released) > 0 {
		risks = append(risks, "this takes records out of their agency, and opens them to the whole system: "+someOf(released))
	}
	return risks
}

func agencyOf(r Record) string {
	if owned, ok := r.(interface{ GetAgency() string }); ok {
		return owned.GetAgency()
	}
	return ""
}

func someOf(items []string) string {
	const most = 50
	if len(items) > most {
		return fmt.Sprintf("%s, and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}
