package testbed

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sync/errgroup"

	"holdfast/internal/client/radio"
)

// PartnerDomain is the domain of the second of two partners, if its System names no other.
const PartnerDomain = "partner.test"

// Partner is another system. Make one with [NewPartner].
type Partner struct {
	Domain    string   `yaml:"domain"`
	Addresses []string `yaml:"addresses"`
	CAFile    string   `yaml:"ca_file"`
	Role      string   `yaml:"role,omitempty"`

	authority *Authority
}

// NewPartner returns a partner whose users are each a [Member].
func NewPartner(domain string, authority *Authority, addresses ...netip.AddrPort) Partner {
	p := Partner{Domain: domain, CAFile: domain + ".pem", Role: Member, authority: authority}
	for _, address := range addresses {
		p.Addresses = append(p.Addresses, address.String())
	}
	return p
}

// PartnerID is [ID] in the [PartnerDomain].
func PartnerID(name string) string { return "sip:" + name + "@" + PartnerDomain }

// PartnerUsers is [Users] in the [PartnerDomain].
func PartnerUsers(names ...string) (users []User) {
	for _, name := range names {
		users = append(users, User{ID: PartnerID(name), Password: Password(PartnerID(name)), Role: Member})
	}
	return users
}

// StartPartners starts two clusters, each with its own secret and authority, as each other's
// partners. It waits until every node of each has reached every node of the other.
func StartPartners(ctx context.Context, first, second Config) (a, b *Cluster, err error) {
	second.System.Domain = cmp.Or(second.System.Domain, PartnerDomain)
	first.Authority, second.Authority = cmp.Or(first.Authority, NewAuthority()), cmp.Or(second.Authority, NewAuthority())
	a, err = prepare(first)
	if err != nil {
		return nil, nil, err
	}
	b, err = prepare(second)
	if err != nil {
		return nil, nil, a.closeWithLogs(err)
	}
	a.addPartner(b)
	b.addPartner(a)
	starting, ctx := errgroup.WithContext(ctx)
	for c, other := range map[*Cluster]*Cluster{a: b, b: a} {
		starting.Go(func() error {
			if err := c.start(ctx); err != nil {
				return err
			}
			return c.AwaitPartner(ctx, other.cfg.System.Domain, len(other.Nodes))
		})
	}
	if err := starting.Wait(); err != nil {
		return nil, nil, b.closeWithLogs(a.closeWithLogs(err))
	}
	return a, b, nil
}

func (c *Cluster) addPartner(other *Cluster) {
	partner := NewPartner(other.cfg.System.Domain, other.cfg.Authority, other.tlsAddresses(other.Nodes[0])...)
	c.cfg.System.Partners = append(slices.Clip(c.cfg.System.Partners), partner)
}

func (c *Cluster) tlsAddresses(first *Node) []netip.AddrPort {
	addresses := []netip.AddrPort{first.forClients(first.TLS)}
	for _, n := range c.Others(first) {
		addresses = append(addresses, n.forClients(n.TLS))
	}
	return addresses
}

// AwaitPartner waits until every running node finds just so many of a partner's addresses up.
func (c *Cluster) AwaitPartner(ctx context.Context, domain string, up int) error {
	return Poll(ctx, func() error {
		for _, n := range c.running() {
			metrics, err := n.Metrics(ctx)
			if err != nil {
				return err
			}
			if found := metrics.Sum("holdfast_partner_addresses_up", `partner="`+domain+`"`); found != float64(up) {
				return fmt.Errorf("%s finds %v addresses of %s up, not %d", n.Name, found, domain, up)
			}
		}
		return nil
	})
}

// SecureRadio is [Cluster.Radio] over TLS.
func (c *Cluster) SecureRadio(user string, edge *Node) radio.Config {
	cfg := c.Radio(user, edge)
	cfg.Nodes, cfg.TLS = c.tlsAddresses(edge), c.cfg.Authority.Client(c.cfg.System.Domain)
	return cfg
}
