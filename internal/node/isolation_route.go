package node

import (
	"slices"

	"holdfast/internal/model"
	"holdfast/internal/node/isolation"
)

// Where the edge sends a message: to the shard's leader, to an isolated shard, or nowhere.

const noQuorumCause = "the cluster has no quorum"

func (i *isolator) route(m *model.ForwardedMessage, firstHost string) model.Route {
	msg, group, now := m.Message, i.cluster.View().Shards[m.Shard], i.situation.Load()
	if host := i.hostOfID(m.Shard, msg.Leg); host != "" {
		return model.Route{Node: host, Isolated: true}
	}
	if firstHost != "" && msg.Leg == 0 && slices.Contains(i.hostsOf(m.Shard), firstHost) {
		return model.Route{Node: firstHost, Isolated: true}
	}
	isDistress := msg.Status == 0 && msg.RaisesDistress()
	switch {
	case now.steppedBack && !isDistress && (msg.Leg == 0 || !group.Quorum):
		return model.Route{Refusal: model.SteppedBackCause}
	case isolation.IsServed(group), group.Quorum && !now.isLost(int(m.Shard)):
		return model.Route{Node: group.Leader, Term: group.Term}
	case !i.mayServe():
		return model.Route{Refusal: noQuorumCause}
	}
	return i.routeWithoutLeader(m, isDistress)
}

func (i *isolator) routeWithoutLeader(m *model.ForwardedMessage, isDistress bool) model.Route {
	msg, id := m.Message, int(m.Shard)
	if isInFormerCall := msg.Leg != 0 && !model.IsIsolated(msg.Leg); isInFormerCall {
		switch {
		case isDistress:
			i.raiseInFormerCall(m)
		case i.cluster.View().Shards[id].Quorum: // A leader may yet come, and only that can take the message.
			return model.Route{}
		default:
			return model.Route{Refusal: noQuorumCause}
		}
	}
	if host := i.servingHost(id); host != "" {
		return model.Route{Node: host, Isolated: true}
	}
	if isDistress && !i.hosts[id].isWanted.Swap(true) {
		i.wake.Raise()
	}
	// It waits for the host, which comes well before the edge gives up.
	return model.Route{KeepsClient: i.situation.Load().findsNoQuorum}
}

// raiseInFormerCall tells the node that still runs the call's floor, whichever that is. It takes a second copy for a retransmission.
func (i *isolator) raiseInFormerCall(m *model.ForwardedMessage) {
	for _, member := range i.cluster.View().Members {
		if member.Alive || member.Name == i.cfg.Name {
			i.send(member.Name, &model.Envelope{FormerCall: m.CloneVT()})
		}
	}
}
