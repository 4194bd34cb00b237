package sip

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/model"
)

// EdgeConfig is what an Edge needs.
type EdgeConfig struct {
	Name        string         // The node's.
	Incarnation uint64         // Higher in each run of the node.
	Address     netip.AddrPort // For UDP and TCP.
	// TLS is where to listen, given a Certificate, which is asked for at each handshake.
	TLS         netip.AddrPort
	Certificate func() *tls.Certificate
	// Advertised is the address that peers are told, if it is not the one that is bound.
	Advertised netip.Addr
	DSCP       uint8          // Marks all that is sent.
	Resolver   *net.Resolver  // For the names of partners and cores; nil is the system's.
	Secret     []byte         // The same on every node, so that a nonce is good on all.
	Exempt     []netip.Prefix // Sources that no rate limit applies to.
	// Route says where a message goes, in place of Shards.Leader. It may be nil.
	// firstHost is the node whose isolated shard has been sent the same transaction before, or "".
	Route func(m *model.ForwardedMessage, firstHost string) model.Route
	// AnswerNeighbor serves another node's sealed question, which has come over the clients' network. It may be nil.
	AnswerNeighbor func(ctx context.Context, callID string, question []byte) (answer []byte)
	// MaxConnections bounds the TCP and TLS connections that peers open, and MaxOutboundConnections
	// those that the edge opens. For 0, they are 20,000 and 5,120.
	MaxConnections, MaxOutboundConnections int
	// NATExpires is the longest that a client behind NAT is told to wait before it registers again. 0 sets no such limit.
	NATExpires time.Duration
	// Version returns the cluster's version, which says what may be stored and forwarded. Nil stands for 1.
	Version func() int
	// NumberOwner returns the ID of the user or group that has a telephone number, or "". It may be nil.
	NumberOwner func(number string) string
	// AffiliateAnother changes a user's affiliation, and records that for the user or operator of by. With nil, nobody may.
	AffiliateAnother func(ctx context.Context, user string, by *model.AuditEvent, edit func(*model.Affiliation)) error
	// Refused is told of each request in a user's name that the edge refuses by itself. It must not block, and may be nil.
	Refused func(user string, r *model.EdgeRefusal)
	// Handsets judges the tokens of standard handsets. It may be nil.
	Handsets handsetServer

	Directory Directory
	Shards    Shards
	Logger    *slog.Logger
	Metrics   prometheus.Registerer
}

// Directory is what the edge reads and writes of the directory. It must be safe for concurrent use.
// A look-up that finds nothing returns nil. now is Unix time, in milliseconds. A write returns
// after its commit, and may run its function again if another node wrote first.
type Directory interface {
	// System is nil until the directory is provisioned.
	System() *model.System
	User(id string) *model.User
	// UserByIdentity returns the user who is provisioned with a public identity.
	UserByIdentity(identity string) *model.User
	Role(user string) *model.Role
	Group(id string) *model.Group
	// Partner returns the partner system that an identity belongs to, or nil.
	Partner(id string) *model.Partner
	// BindingsAt returns the valid bindings whose flows are at one node's own address, given its name, or at one floating address.
	BindingsAt(edge string, now int64) []*model.Binding
	Registration(user string) *model.Registration
	// Holder returns the user who is logged in on a public identity, or else its Owner.
	Holder(identity string, now int64) string
	// Owner returns the user who is provisioned with a public identity, or else a key that is no user's ID.
	Owner(identity string) string
	// EditBindings changes the bindings of a public identity and gives them to holder, or for "" leaves
	// them where they are. It returns who has them.
	EditBindings(ctx context.Context, identity, holder string, now int64, edit func([]*model.Binding) []*model.Binding) (string, error)
	EditAffiliation(ctx context.Context, user string, edit func(*model.Affiliation)) error
	Activation(user string) *model.Activation
	// Activate gives a user the functional aliases that wish lists, as far as it may hold them. nil changes none.
	Activate(ctx context.Context, user string, now int64, wish func(*model.Publication) *model.Presence) error
	// PutLocations stores locations, by user.
	PutLocations(ctx context.Context, locations map[string]*model.Location) error
}

// Shards is how the edge reaches the leaders.
type Shards interface {
	// Count returns the number of shards.
	Count() uint32
	// Slot returns the slot of a group's or user's ID.
	Slot(key string) uint32
	// ShardOf returns the shard that holds a slot.
	ShardOf(slot uint32) uint32
	// Leader returns "" while the shard has none. Without a quorum, none is to be expected.
	Leader(shard uint32) (node string, term uint64, quorum bool)
	// Offer does not block, and may lose the offer.
	Offer(node string, offer *model.ForwardedMessage)
}
