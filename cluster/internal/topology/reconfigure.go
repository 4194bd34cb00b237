package topology

import "slices"

// Command is a kind of change to a Raft configuration.
type Command int

// The changes that Raft can make, each to one server.
const (
	AddNonvoter Command = iota
	AddVoter
	DemoteVoter
	RemoveServer
)

// ConfigChange is one step from a group's Raft configuration to the next.
type ConfigChange struct {
	Command  Command
	ServerID string
}

// LeaderView is what a group's leader knows of the replicas, by the members' names.
type LeaderView struct {
	Self     string
	Up       func(name string) bool
	CaughtUp func(name string) bool // It is asked only about nodes that are up.
}

// NextChange returns one step from a group's configuration towards its target, or nil if none can be taken
// now. With nil, done says that there is nothing to wait for. A new replica gets its vote only once it has caught up,
// and an old one loses its own only after that. So no step leaves the group with fewer good copies, or waiting for a slow one.
func (t *Topology) NextChange(id GroupID, config Placement, leader LeaderView) (change *ConfigChange, done bool) {
	target := t.Target(id)
	var actual Placement
	for _, serverID := range config.Replicas {
		m := t.Server(serverID)
		if m == nil { // Its disk is gone.
			return &ConfigChange{RemoveServer, serverID}, false
		}
		actual.Add(m.Name, config.Votes(serverID))
	}
	step := func(command Command, name string) (*ConfigChange, bool) {
		return &ConfigChange{command, t.Member(name).ServerID}, false
	}

	done = true
	for _, name := range target.Replicas {
		switch {
		case !actual.Holds(name):
			return step(AddNonvoter, name)
		case !target.Votes(name) || actual.Votes(name):
		case leader.Up(name) && leader.CaughtUp(name):
			return step(AddVoter, name)
		default:
			done = false
		}
	}
	for _, name := range actual.Replicas {
		rest := Placement{Voters: slices.DeleteFunc(slices.Clone(actual.Voters), func(voter string) bool { return voter == name })}
		switch {
		case target.Votes(name):
		case name == leader.Self: // A leader hands over, and its successor removes it.
		case actual.Votes(name) && (!done || !rest.HasQuorum(leader.Up)): // Its vote is still needed.
		case !target.Holds(name):
			return step(RemoveServer, name)
		case actual.Votes(name):
			return step(DemoteVoter, name)
		}
	}
	return nil, done
}
