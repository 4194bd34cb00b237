package node

import (
	"fmt"
	"runtime"
	"syscall"
)

// Every connection, media port and open file takes a file descriptor, and the process may have only so many.
// If one kind took them all, the node could not write its log, and would stop. So each kind that a peer
// can ask for has a share, and the rest is kept in reserve.

const (
	// The most that each share can use, however high the limit is.
	maxSIPConnections      = 20000
	maxOutboundConnections = 5120
	maxHTTPConnections     = 1024
	maxLinkHandshakes      = 256
	maxSplices             = 32
	maxConsoleLines        = 4096

	// minSIPConnections is the fewest with which a node starts.
	minSIPConnections = 8
	// descriptorsPerLane counts the ports for RTP, RTCP and floor control.
	descriptorsPerLane = 3
	// descriptorsPerLine counts the ports of a browser's call: one for RTP and RTCP, and one for floor control.
	descriptorsPerLine = 2
	// usualMediaLanes is what the media ports get before SIP has all its connections. It lets one shard use its default of 500.
	usualMediaLanes = 800
)

// descriptorBudget is how a node divides its limit on open files.
type descriptorBudget struct {
	limit          int
	reserve        int // For the disk, the links to other nodes, the listeners, DNS and hooks.
	sip            int // Connections that clients, cores and partners open, over TCP and TLS together.
	outbound       int // SIP connections that this node opens.
	http           int
	linkHandshakes int // Connections to the link's port that have not authenticated yet.
	mediaLanes     int // Over all shards.
	consoleLines   int // The groups and calls of all browsers.
}

// budgetDescriptors divides the limit, or says how high it must be for the node to work.
func budgetDescriptors(limit, shards, lanesPerShard int) (descriptorBudget, error) {
	cores := runtime.GOMAXPROCS(0)
	budget := divideDescriptors(limit, cores, shards, lanesPerShard)
	if budget.sip >= minSIPConnections {
		return budget, nil
	}
	needed := limit
	for divideDescriptors(needed, cores, shards, lanesPerShard).sip < minSIPConnections {
		needed++
	}
	return budget, fmt.Errorf("this process may open only %d files, and a node with %d shards on %d cores needs at least %d: "+
		"raise the limit with 'ulimit -n', or with LimitNOFILE under systemd", limit, shards, cores, needed)
}

// descriptorLimit returns how many files this process may open. The Go runtime has raised the soft limit to the hard one already.
func descriptorLimit() (int, error) {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return 0, fmt.Errorf("read the limit on open files: %w", err)
	}
	return int(min(limit.Cur, 1<<30)), nil // "Unlimited" does not fit an int.
}

// linkHandshakeShare stands apart because the link opens before the node knows its number of shards.
func linkHandshakeShare(limit int) int { return clamp(limit/64, 4, maxLinkHandshakes) }

// spliceShare is how many links the node forwards for others. Each takes two descriptors, so together they take half of the
// part of the reserve that grows with the limit.
func spliceShare(limit int) int { return clamp(limit/128, 1, maxSplices) }

func divideDescriptors(limit, cores, shards, lanesPerShard int) descriptorBudget {
	b := descriptorBudget{
		limit:          limit,
		outbound:       clamp(limit/32, 5, maxOutboundConnections),
		http:           clamp(limit/32, 8, maxHTTPConnections),
		linkHandshakes: linkHandshakeShare(limit),
		consoleLines:   clamp(limit/64, 1, maxConsoleLines),
	}
	// For every two cores there is a UDP socket, a TCP event loop and a media loop. The last two have two descriptors each, and
	// there are no more media loops than shards. A UDP socket has four, of which one is from the part that grows with the limit.
	loops := max(1, cores/2)
	reserve := 23 + 5*loops + 2*min(loops, shards) + limit/32
	fixed := b.outbound + b.http + b.linkHandshakes + b.consoleLines*descriptorsPerLine
	rest := limit - reserve - fixed

	lanes := min(rest/2/descriptorsPerLane, usualMediaLanes)
	lanes = max(lanes, (rest-maxSIPConnections)/descriptorsPerLane)
	b.mediaLanes = clamp(lanes, shards, shards*lanesPerShard)
	b.sip = min(rest-b.mediaLanes*descriptorsPerLane, maxSIPConnections)
	b.reserve = limit - fixed - b.sip - b.mediaLanes*descriptorsPerLane
	return b
}

func clamp(n, least, most int) int { return max(least, min(n, most)) }

// logAttributes returns the budget as the keys and values of a log line.
func (b descriptorBudget) logAttributes() []any {
	return []any{
		"limit", b.limit, "sip_connections", b.sip, "outbound_connections", b.outbound, "http_connections", b.http,
		"link_handshakes", b.linkHandshakes, "media_lanes", b.mediaLanes, "console_lines", b.consoleLines, "reserve", b.reserve,
	}
}
