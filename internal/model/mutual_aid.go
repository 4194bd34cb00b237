package model

import (
	"cmp"
	"slices"
)

// Aid is something that one agency may allow another.
type Aid uint32

// The kinds of aid. The first three are used by radios, the last by operators, and AidControl and AidPatch by both.
const (
	AidCall Aid = 1 << iota
	AidEmergency
	AidPatch
	AidControl
	AidSee
)

// AidNames spells each kind, in the order of the bits.
var AidNames = []string{"call", "emergency", "patch", "control", "see"}

// Compare gives the order in which a system keeps its rules.
func (a *MutualAid) Compare(other *MutualAid) int {
	return cmp.Or(cmp.Compare(a.From, other.From), cmp.Compare(a.To, other.To))
}

// Includes takes whoever may call to be allowed to do so in an emergency too.
func (a *MutualAid) Includes(aid Aid) bool {
	if aid == AidEmergency {
		aid |= AidCall
	}
	return Aid(a.Allows)&aid != 0
}

// AidFrom returns the rules that say what an agency may do, sorted.
func (s *System) AidFrom(agency string) []*MutualAid {
	all := s.GetMutualAid()
	first, _ := slices.BinarySearchFunc(all, &MutualAid{From: agency}, (*MutualAid).Compare)
	end, _ := slices.BinarySearchFunc(all, &MutualAid{From: agency + " "}, (*MutualAid).Compare) // No name has a space.
	return all[first:end]
}
