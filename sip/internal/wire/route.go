package wire

import (
	"bytes"
	"strings"

	"holdfast/internal/model"
)

// A strict router is a proxy of RFC 2543, whose Record-Route has no lr. It expects its own
// URI as the Request-URI, and the target as the last Route (RFC 3261 12.2.1.1).

// isStrictRouter allows for proxies that write lr after the closing bracket. An entry that could not be a Request-URI is left as a Route.
func isStrictRouter(route string) bool {
	address := requestURIOf(route)
	_, inside := AddressParam(address, "lr")
	_, outside := AddressParam(route, "lr")
	return !inside && !outside && validAddress("<"+address+">")
}

// requestURIOf returns the URI of a Route without its headers, which a Request-URI may not have (RFC 3261 19.1.1).
func requestURIOf(route string) string {
	address, _, _ := strings.Cut(AddressURI(route), "?")
	return address
}

// startStrictlyRouted puts the Routes before Max-Forwards. The order means nothing to a peer (RFC 3261 7.3.1), but NextHop
// goes by it: nothing else in a request tells whether its Request-URI is a router's or the target's.
func startStrictlyRouted(b HeaderBuf, d *model.Dialog, method, via string) HeaderBuf {
	b = append(b, method+" "+requestURIOf(d.Route[0])+" SIP/2.0\r\n"...)
	return b.Add("Via", via).AddEach("Route", d.Route[1:]).Add("Route", "<", d.Target, ">").Add("Max-Forwards", "70")
}

// NextHop returns the URI of the first router of a request that StartRequest wrote (RFC 3261 8.1.2), or "" if it has none.
func NextHop(request []byte) string {
	start, _, _ := bytes.Cut(request, []byte("\r\nMax-Forwards: "))
	if OwnHeader(start, "Route") == "" {
		return AddressURI(OwnHeader(request, "Route"))
	}
	_, rest, _ := bytes.Cut(start, []byte(" "))
	router, _, _ := bytes.Cut(rest, []byte(" "))
	return string(router)
}
