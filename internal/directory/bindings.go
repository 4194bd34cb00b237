package directory

import (
	"cmp"
	"encoding/binary"
	"iter"
	"strconv"
	"strings"

	"holdfast/internal/model"
	"holdfast/internal/platform/packed"
)

// bindingIndexes answers the questions about all registrations without a walk of them.
// A flow's place is its floating SIP address, or else the name of its node.
type bindingIndexes struct {
	logins    listTable // By public identity: whose registrations have bindings that name it.
	connected listTable // By floating address: who has a binding on a connection to it.
	// behindNAT has the bindings that need keep-alives. A key is the place, the remote address and the user, and its value the expiry.
	behindNAT packed.Draft
	// expiries has, for each second, the number of users whose last binding expires in it.
	expiries packed.Draft
}

func placeOf(flow *model.Flow) string { return cmp.Or(flow.GetFloating(), flow.GetEdge()) }

func natKey(holder string, flow *model.Flow) string {
	return placeOf(flow) + separator + flow.Remote + separator + holder
}

func isOnFloatingConnection(b *model.Binding) bool {
	return b.Flow.GetFloating() != "" && b.Flow.Reliable()
}

// secondKey sorts by time.
func secondKey(second int64) string {
	return string(binary.BigEndian.AppendUint64(nil, uint64(second)))
}

// numberIn returns 0 for no value.
func numberIn(value string) int64 {
	if value == "" {
		return 0
	}
	n, _ := strconv.ParseInt(value, 10, 64) // Only this file writes them.
	return n
}

func setNumber(index *packed.Draft, key string, n int64) {
	if n == 0 {
		index.Set(key, "")
		return
	}
	index.Set(key, strconv.FormatInt(n, 10))
}

func (t *tables) putRegistration(holder string, value []byte) error {
	old := t.registrations.getOnce(holder)
	now, err := t.registrations.put(holder, value)
	t.unindexBindings(holder, old.GetBindings())
	t.indexBindings(holder, now.GetBindings())
	return err
}

func (x *bindingIndexes) unindexBindings(holder string, bindings []*model.Binding) {
	for _, b := range bindings {
		if b.PublicIdentity != "" {
			x.logins.remove(b.PublicIdentity, holder)
		}
		if isOnFloatingConnection(b) {
			x.connected.remove(b.Flow.Floating, holder)
		}
		if b.NeedsKeepAlives() {
			x.behindNAT.Set(natKey(holder, b.Flow), "")
		}
	}
	x.countExpiry(bindings, -1)
}

func (x *bindingIndexes) indexBindings(holder string, bindings []*model.Binding) {
	for _, b := range bindings {
		if b.PublicIdentity != "" {
			x.logins.add(b.PublicIdentity, holder)
		}
		if isOnFloatingConnection(b) {
			x.connected.add(b.Flow.Floating, holder)
		}
		if b.NeedsKeepAlives() {
			key := natKey(holder, b.Flow)
			setNumber(&x.behindNAT, key, max(b.ExpiresAt, numberIn(x.behindNAT.Get(key))))
		}
	}
	x.countExpiry(bindings, 1)
}

func (x *bindingIndexes) countExpiry(bindings []*model.Binding, users int64) {
	var last int64
	for _, b := range bindings {
		last = max(last, b.ExpiresAt)
	}
	if last > 0 {
		key := secondKey((last - 1) / model.Second)
		setNumber(&x.expiries, key, numberIn(x.expiries.Get(key))+users)
	}
}

// Registered counts the users with a binding that is valid at the Unix time, in milliseconds.
// A user counts until the end of the second in which its last binding expires.
func (d *Directory) Registered(now int64) (n int) {
	for _, users := range d.read().expiries.Map().From(secondKey(now / model.Second)) {
		n += int(numberIn(users))
	}
	return n
}

// AddressesBehindNAT yields the remote addresses of the valid bindings at a place that need keep-alives.
func (d *Directory) AddressesBehindNAT(place string, now int64) iter.Seq[string] {
	return func(yield func(string) bool) {
		for key, expiry := range d.read().behindNAT.Map().Under(place + separator) {
			remote, _, _ := strings.Cut(key, separator)
			if numberIn(expiry) > now && !yield(remote) {
				return
			}
		}
	}
}

// ConnectionsAt returns the flows of the valid bindings that were registered on connections to a floating address.
func (d *Directory) ConnectionsAt(address string, now int64) (flows []*model.Flow) {
	t := d.read()
	for _, holder := range t.connected.get(address) {
		for _, b := range t.registrations.getOnce(holder).Valid(now) {
			if isOnFloatingConnection(b) && b.Flow.Floating == address {
				flows = append(flows, b.Flow)
			}
		}
	}
	return flows
}

// BindingsAt returns the valid bindings at a place. It decodes every registration, so the node itself uses the two above.
func (d *Directory) BindingsAt(place string, now int64) (bindings []*model.Binding) {
	for _, r := range d.read().registrations.from("") {
		for _, b := range r.Valid(now) {
			if placeOf(b.Flow) == place {
				bindings = append(bindings, b)
			}
		}
	}
	return bindings
}
