package testbed

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// ClusterStatus is the answer of GET /v1/cluster.
type ClusterStatus struct {
	Nodes   []Peer  `json:"nodes"`
	Shards  []Shard `json:"shards"`
	Settled bool    `json:"settled"`
	Version int     `json:"version"` // 0 from a node of the first release.
}

// Peer is a node as another sees it.
type Peer struct {
	Name          string `json:"name"`
	Address       string `json:"address"`
	Alive         bool   `json:"alive"`
	Version       int    `json:"version"`
	FloatingSIPAt string `json:"floating_sip_at"`
	Isolated      bool   `json:"isolated"`
	SteppedBack   bool   `json:"stepped_back"`
}

// Shard names the nodes of one shard.
type Shard struct {
	ID       int      `json:"id"`
	Leader   string   `json:"leader"`
	Replicas []string `json:"replicas"`
}

// Session is a call, as GET /v1/sessions lists it.
type Session struct {
	Identity     string   `json:"identity"`
	Type         string   `json:"type"`
	Group        string   `json:"group"`
	Node         string   `json:"node"`
	Emergency    bool     `json:"emergency"`
	Participants []string `json:"participants"`
	Talker       string   `json:"talker"`
}

// GroupStatus is the answer of GET /v1/groups/{id}.
type GroupStatus struct {
	ID             string   `json:"id"`
	Emergency      bool     `json:"emergency"`
	ImminentPeril  bool     `json:"imminent_peril"`
	EmergencyUsers []string `json:"emergency_users"`
	Alerts         []string `json:"alerts"`
	Affiliated     []string `json:"affiliated"`
}

// HTTPError is an answer that is no success.
type HTTPError struct {
	Method, URL string
	Status      int
	Body        string
}

func (e *HTTPError) Error() string {
	return fmt.Sprintf("%s %s: %d %s", e.Method, e.URL, e.Status, e.Body)
}

// Ready returns nil if /readyz answers 200.
func (n *Node) Ready(ctx context.Context) error {
	_, err := n.Get(ctx, "/readyz", "")
	return err
}

// Cluster asks the node for the cluster's nodes and shards.
func (n *Node) Cluster(ctx context.Context) (ClusterStatus, error) {
	return getJSON[ClusterStatus](ctx, n, "/v1/cluster")
}

// Sessions asks the node for all the cluster's calls.
func (n *Node) Sessions(ctx context.Context) ([]Session, error) {
	answer, err := getJSON[struct{ Sessions []Session }](ctx, n, "/v1/sessions")
	return answer.Sessions, err
}

// Group asks the node for a group's state.
func (n *Node) Group(ctx context.Context, id string) (GroupStatus, error) {
	return getJSON[GroupStatus](ctx, n, "/v1/groups/"+url.QueryEscape(id))
}

// Event is an entry of the audit trail.
type Event struct {
	Kind       string `json:"kind"`
	User       string `json:"user"`
	IsolatedOn string `json:"isolated_on"`
}

// Audit asks the node for a group's events of one kind.
func (n *Node) Audit(ctx context.Context, group, kind string) ([]Event, error) {
	query := url.Values{"group": {group}, "kind": {kind}}
	answer, err := getJSON[struct{ Events []Event }](ctx, n, "/v1/audit?"+query.Encode())
	return answer.Events, err
}

// Metrics maps each series, spelled as in /metrics, to its value.
type Metrics map[string]float64

// Sum adds up the series of a metric that have all the given labels, such as `reason="malformed"`.
func (m Metrics) Sum(name string, labels ...string) (sum float64) {
	for series, value := range m {
		metric, has, _ := strings.Cut(series, "{")
		matches := metric == name
		for _, label := range labels {
			matches = matches && strings.Contains(has, label)
		}
		if matches {
			sum += value
		}
	}
	return sum
}

// Metrics reads the node's /metrics.
func (n *Node) Metrics(ctx context.Context) (Metrics, error) {
	page, err := n.Get(ctx, "/metrics", "")
	if err != nil {
		return nil, err
	}
	metrics := Metrics{}
	for line := range strings.Lines(string(page)) {
		space := strings.LastIndexByte(line, ' ')
		if strings.HasPrefix(line, "#") || space < 0 {
			continue
		}
		metrics[line[:space]], err = strconv.ParseFloat(strings.TrimSpace(line[space:]), 64)
		if err != nil {
			return nil, err
		}
	}
	return metrics, nil
}

// Get returns the body at a path, with a bearer token unless that is "".
func (n *Node) Get(ctx context.Context, path, token string) ([]byte, error) {
	return n.request(ctx, http.MethodGet, path, token, "")
}

// Delete gives the node an operator's order, such as to cancel an emergency.
func (n *Node) Delete(ctx context.Context, path string) error {
	_, err := n.request(ctx, http.MethodDelete, path, n.cluster.Token, "")
	return err
}

// Patch changes some keys of a record, given as JSON.
func (n *Node) Patch(ctx context.Context, path, keys string) error {
	_, err := n.request(ctx, http.MethodPatch, path, n.cluster.Token, keys)
	return err
}

func (n *Node) request(ctx context.Context, method, path, token, content string) ([]byte, error) {
	address := cmp.Or(n.url, "http://"+n.HTTP.String()) + path
	req, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(content))
	if err != nil {
		return nil, err
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	res, err := n.cluster.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err == nil && res.StatusCode >= http.StatusMultipleChoices {
		err = &HTTPError{method, address, res.StatusCode, strings.TrimSpace(string(body))}
	}
	return body, err
}

func getJSON[T any](ctx context.Context, n *Node, path string) (answer T, err error) {
	body, err := n.Get(ctx, path, n.cluster.Token)
	if err == nil {
		err = json.Unmarshal(body, &answer)
	}
	return answer, err
}
