package model

import (
	"net/netip"
	"strings"
)

// BehindNAT reports whether the device names another host in its Contact than the one that its packets come from.
func (b *Binding) BehindNAT() bool {
	if b == nil || b.Flow.Intermediary() || b.Flow.GetBrowser() {
		return false
	}
	return contactHost(b.Contact) != b.Flow.Host()
}

// NeedsKeepAlives reports whether the device registered over UDP from another address than its Contact names, as from behind a NAT.
func (b *Binding) NeedsKeepAlives() bool {
	return b.Flow != nil && !b.Flow.Reliable() && !b.Flow.Core && !strings.Contains(b.Contact, b.Flow.Remote)
}

// contactHost returns the IP address in a SIP URI, or the zero value if it has a name.
func contactHost(uri string) netip.Addr {
	_, rest, _ := strings.Cut(uri, ":")
	rest, _, _ = strings.Cut(rest[strings.LastIndexByte(rest, '@')+1:], ";")
	if withPort, err := netip.ParseAddrPort(rest); err == nil {
		return withPort.Addr()
	}
	host, _ := netip.ParseAddr(strings.Trim(rest, "[]"))
	return host
}
