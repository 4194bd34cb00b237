package testbed

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"
)

// Attach returns a cluster that runs elsewhere, given the URL of each node that is to be used. Its nodes have no Process.
func Attach(ctx context.Context, urls []string, token string) (*Cluster, error) {
	c := &Cluster{Token: token, client: &http.Client{}, addresses: &addressPlan{}}
	for _, url := range urls {
		n := &Node{cluster: c, url: strings.TrimRight(url, "/")}
		status, err := getJSON[struct {
			Self  string
			Nodes []struct{ Name, SIP string }
		}](ctx, n, "/v1/cluster")
		if err != nil {
			return nil, err
		}
		for _, node := range status.Nodes {
			if node.Name == status.Self {
				n.Name = node.Name
				n.SIP, _ = netip.ParseAddrPort(node.SIP) // The dial below reports one that is missing.
			}
		}
		route, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(n.SIP)) // It sends nothing.
		if err != nil {
			return nil, fmt.Errorf("the SIP address of %s: %w", url, err)
		}
		c.addresses.source = route.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
		route.Close()
		c.Nodes = append(c.Nodes, n)
	}
	return c, nil
}

// CurrentUsage is [Process.Usage] that also works for an attached node, by its metrics.
func (n *Node) CurrentUsage() (Usage, error) {
	if n.Process != nil {
		return n.Usage()
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	metrics, err := n.Metrics(ctx)
	cpu := time.Duration(metrics.Sum("process_cpu_seconds_total") * float64(time.Second))
	return Usage{CPU: cpu, RSS: int64(metrics.Sum("process_resident_memory_bytes"))}, err
}
