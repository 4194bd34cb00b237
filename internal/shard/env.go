package shard

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"

	"holdfast/cluster"
	"holdfast/internal/codec/payload"
	"holdfast/internal/directory"
	"holdfast/internal/machine/journal"
	"holdfast/internal/model"
	"holdfast/sip"
)

// Nodes is what a shard knows of the cluster.
type Nodes interface {
	Self() string
	// Version returns the cluster's version, which says what may be stored.
	Version() int
	// Edge returns the SIP address of the flow's node, and whether that node can still send on the flow.
	Edge(flow *model.Flow) (address string, alive bool)
	// HolderOf returns the node that holds a floating SIP address, or "".
	HolderOf(address string) string
	Slot(key string) uint32
	ShardOf(slot int) int
	// Relays reports whether an address is one of the cluster's own media ports.
	Relays(address netip.AddrPort) bool
	// Deliver does not block, and may lose the delivery.
	Deliver(edge string, d *model.Delivery)
}

// env is the environment of the state machines.
type env struct {
	*directory.Directory
	Nodes
	shard  int
	wall   func() int64 // Unix time, in milliseconds.
	random rand.Source  // It makes the tags that guard dialogs, and SRTP's keys. So outside tests it must be unpredictable.
	// whyNotTranscoded is the relay's, and sealer is for the keys in records. Either may be nil.
	whyNotTranscoded func(payload.Codec) string
	sealer           journal.Sealer
	// These may be nil too.
	tracer   Tracer
	recorder Recorder

	isolation uint64 // 0 for a replicated shard.
}

func (w *env) IsolationID() uint64 { return w.isolation }

// PerLegMedia is false while a node of the first release could take the shard over: it would relay one leg's bytes to all.
func (w *env) PerLegMedia() bool { return w.Version() >= cluster.Version2 }

func (w *env) WhyNotTranscoded(codec payload.Codec) string {
	if w.whyNotTranscoded == nil {
		return "this node has no codecs"
	}
	return w.whyNotTranscoded(codec)
}

func (w *env) SecretBytes(count int) (secret []byte) {
	for len(secret) < count {
		secret = binary.LittleEndian.AppendUint64(secret, w.random.Uint64())
	}
	return secret[:count]
}

func (w *env) NewID(slot uint32) uint64 {
	id := model.NewID(slot, w.random.Uint64())
	if w.isolation != 0 {
		return model.IsolatedID(id, w.Self())
	}
	return id
}

// Edge gives a trunk our domain for an address: any node will do, and a partner learns of none.
func (w *env) Edge(flow *model.Flow) (address string, alive bool) {
	if flow.Trunk() {
		return w.System().Domain, true
	}
	return w.Nodes.Edge(flow)
}

// sendingNode returns the node that sends a message. On a trunk that is this one, unless the request came by one that still runs.
func (w *env) sendingNode(m *model.Outbound) (edge string) {
	if m.Flow.Floats() {
		return cmp.Or(w.HolderOf(m.Flow.Floating), m.Flow.Edge)
	}
	if !m.Flow.Trunk() {
		return m.Flow.Edge
	}
	if m.Flow.Reliable() && m.Flow.Edge != "" {
		if _, alive := w.Nodes.Edge(m.Flow); alive {
			return m.Flow.Edge
		}
	}
	m.Flow = m.Flow.Anywhere()
	m.Flow.Edge = w.Self()
	return m.Flow.Edge
}

// Preestablished is false in isolation, where the user's own shard may be out of reach.
func (w *env) Preestablished(user string) bool {
	return w.isolation == 0 && w.Registration(user).GetPreestablished()
}

func (w *env) Holds(key string) bool { return w.holdsSlot(w.Slot(key)) }

func (w *env) holdsSlot(slot uint32) bool { return w.ShardOf(int(slot)) == w.shard }

// Bindings has whatever belongs to a partner reached at that partner's service.
func (w *env) Bindings(user string) []*model.Binding {
	if partner := w.Partner(user); partner != nil {
		return []*model.Binding{{Contact: partner.ServiceIdentity, Flow: &model.Flow{Partner: partner.Domain}}}
	}
	return w.Registration(user).Valid(w.wall())
}

func (w *env) Devices(user string) []*model.Binding { return sip.Devices(w, user) }

func (w *env) Reachable(user string) bool {
	return len(w.User(user).PrivateCallDevices(w.Devices(user))) > 0
}

func (w *env) Holdings(user string) []*model.Holding {
	return w.Activation(user).Held(w.Registration(user), w.wall())
}

func (w *env) Whereabouts(user string) (last *model.Position, fresh bool) {
	l := w.Location(user)
	return l.GetPosition(), l != nil && w.wall()-l.At <= w.System().LocationFreshness
}
