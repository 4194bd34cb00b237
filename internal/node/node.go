// Package node joins the cluster, the directory, the shards, the relay, the edge and the API into one running server.
//
// [Start] shows the order. The rest adapts each part to the interface by which another sees
// it: adapters.go for the cluster, the edge and the shards, and api_source.go for the API.
// client_network.go watches whether the node can serve clients, edge_status.go tells the others, and floating*.go move addresses.
// isolation*.go is what the node does without a quorum.
package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"holdfast/cluster"
	"holdfast/internal/auth/secret"
	"holdfast/internal/directory"
	"holdfast/internal/management"
	"holdfast/internal/model"
	"holdfast/internal/node/floating"
	"holdfast/internal/operator/api"
	"holdfast/internal/operator/audit"
	"holdfast/internal/operator/provision"
	"holdfast/internal/operator/refusals"
	"holdfast/internal/operator/trace"
	"holdfast/internal/operator/webhook"
	"holdfast/internal/platform/pause"
	"holdfast/internal/platform/wake"
	"holdfast/internal/recording"
	"holdfast/internal/recording/siprec"
	"holdfast/internal/shard"
	"holdfast/media"
	"holdfast/sip"
)

// retryInterval paces what waits for the cluster to settle.
const retryInterval = 20 * time.Millisecond

// Node is a running server.
type Node struct {
	cfg                       Config
	cluster                   *cluster.Node
	directory                 *directory.Directory
	shards                    []*shard.Shard
	edge                      *sip.Edge
	floating                  []*floating.Address // By shard, or none.
	linkConnections           atomic.Uint64       // The sum over all members, when the floating addresses were last reviewed.
	floatingSIP               floatingSIP
	clientNetwork             clientNetwork
	edges                     edgeStatuses
	isolator                  isolator
	edgesChanged, viewChanged wake.Signal
	memberCache               atomic.Pointer[memberCache]
	leaving                   atomic.Bool
	fitnessMu                 sync.Mutex
	audit                     *audit.Store
	events                    events
	tracer                    *trace.Tracer
	recordings                *recording.Service
	recorders                 *siprec.Client
	webhookBacklogs           webhook.Backlogs
	players                   chan struct{} // Holds a token for each recording or inquiry that is being decoded.
	refusals                  refusals.Log
	handsets                  *management.Server
	auditFailures             prometheus.Counter
	closers                   []func() // Run in reverse.
}

// Start binds every listener and joins the cluster. It does not wait for the other nodes.
func Start(cfg Config) (*Node, error) {
	n := &Node{cfg: cfg, edgesChanged: wake.NewSignal(), viewChanged: wake.NewSignal()}
	n.isolator.Node, n.isolator.wake = n, wake.NewSignal()
	n.isolator.situation.Store(&situation{})
	n.isolator.neighbors.heard.Store(&neighborNews{})
	if err := n.start(); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

func (n *Node) start() (err error) {
	cfg := n.cfg
	ctx, cancel := context.WithCancel(context.Background())
	n.onClose(cancel)
	pauses, registry := pause.Watch(ctx), prometheus.NewRegistry()

	descriptors, err := descriptorLimit()
	if err != nil {
		return err
	}
	member := cfg.cluster()
	member.MaxHandshakes, member.MaxSplices = linkHandshakeShare(descriptors), spliceShare(descriptors)
	member.Pause, member.Metrics = pauses, registry
	n.cluster, err = cluster.Open(member)
	if err != nil {
		return err
	}
	n.directory = directory.New(directoryStore{n})
	n.edges.byNode.Store(&map[string]*model.EdgeStatus{cfg.Name: {Incarnation: n.cluster.Incarnation(), CopiesAudit: true}})
	err = n.openFloating(pauses)
	n.onClose(n.leaveShards) // So the terms end before the addresses are given up.
	if err != nil {
		return err
	}
	handsetConnections := cfg.handsetShare(descriptors)
	budget, err := budgetDescriptors(descriptors-handsetConnections, n.cluster.Shards(), n.lanesPerShard())
	if err != nil {
		return err
	}
	cfg.Logger.Info("divided the file descriptors", append(budget.logAttributes(), "handset_connections", handsetConnections)...)
	n.tracer = trace.NewTracer(n.directory, func(tap trace.Tap) { n.edge.Tap(tap) })
	n.openRecordings(registry)
	if err := n.openShards(budget.mediaLanes, pauses, registry); err != nil {
		return err
	}
	if err := n.openAudit(registry); err != nil {
		return err
	}
	n.openEvents(budget.http, registry)
	n.handsets = n.newHandsetServer(registry)
	n.edge, err = sip.Listen(sip.EdgeConfig{
		Name: cfg.Name, Incarnation: n.cluster.Incarnation(), Address: cfg.SIP, Secret: cfg.Secret, Exempt: cfg.LimitExempt,
		Route: n.isolator.route, AnswerNeighbor: n.answerNeighbor,
		TLS: cfg.TLS, Certificate: cfg.KeyPair.Current, Advertised: cfg.Advertised, DSCP: cfg.DSCP.SIP,
		MaxConnections: budget.sip, MaxOutboundConnections: budget.outbound, NATExpires: cfg.NATExpires, Version: n.cluster.Version,
		Directory: n.directory, NumberOwner: n.directory.NumberOwner, Shards: edgeShards{n}, Logger: cfg.Logger, Metrics: registry,
		Refused: n.refusals.Add, AffiliateAnother: n.directory.AffiliateAnother, Handsets: n.handsets,
	})
	if err != nil {
		return err
	}
	n.onClose(n.edge.Close)
	if err := errors.Join(n.openClientNetwork(), n.openFloatingSIP(pauses)); err != nil {
		return err
	}
	n.registerMetrics(registry)
	page, err := n.openConsole(budget.consoleLines, registry)
	if err != nil {
		return err
	}
	routes := api.New(apiSource{n}, cfg.tokens(), promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), page)
	if err := n.serveHTTP(routes, budget.http); err != nil {
		return err
	}
	if err := n.cluster.Start(clusterHandler{n}); err != nil {
		return err
	}
	if err := n.serveHandsets(ctx, handsetConnections); err != nil {
		return err
	}
	n.recordings.Start()
	n.isolator.start()
	go n.followAudit(ctx)
	go n.importDirectoryEvents(ctx)
	go n.sendWebhooks(ctx, registry)
	go n.followEdges(ctx.Done())
	go n.clientNetwork.watch(ctx)
	return nil
}

// lanesPerShard returns as many of the configured media lanes as fit below the highest port.
func (n *Node) lanesPerShard() int {
	return min(n.cfg.MediaLanes, (1<<16-int(n.cfg.Media.Port()))/media.PortsPerLane/n.cluster.Shards())
}

func (n *Node) openShards(maxOpenLanes int, pauses *pause.Detector, registry prometheus.Registerer) error {
	cfg, count := n.cfg, n.cluster.Shards()
	lanes := n.lanesPerShard()
	if lanes < 1 {
		return fmt.Errorf("the media ports from %d up are too few for %d shards", cfg.Media.Port(), count)
	}
	relayConfig := media.Config{
		Address: cfg.Media.Addr(), Floating: cfg.Floating.Addresses, FirstPort: int(cfg.Media.Port()), Blocks: count, Lanes: lanes,
		MaxOpenLanes: maxOpenLanes, VoiceDSCP: cfg.DSCP.Voice, FloorDSCP: cfg.DSCP.Floor,
		CodecHelper: cfg.CodecHelper, MaxTranscodedStreams: cfg.TranscodedStreams,
		PlainSockets: cfg.PlainSockets, PausedWithin: pauses.Within, Logger: cfg.Logger, Metrics: registry,
	}
	if err := n.configureKernelRelay(&relayConfig); err != nil {
		return err
	}
	relay, err := media.Open(relayConfig)
	if err != nil {
		return err
	}
	n.onClose(func() { relay.Close() })
	metrics := shard.NewMetrics(registry)
	shardConfig := func(id int) shard.Config {
		return shard.Config{
			ID: id, Cluster: shardCluster{n.cluster, n}, Directory: n.directory, Block: relay.Block(id),
			MediaAddress: n.mediaAddress(id), Floating: len(n.floating) > 0, Lanes: lanes, Pause: pauses, Logger: cfg.Logger, Metrics: metrics,
			WhyNotTranscoded: relay.WhyNotTranscoded, Sealer: secret.NewSealer(cfg.Secret, cfg.PreviousSecret), Tracer: n.tracer,
			Recorder:       n.recordings,
			FitnessChanged: func() { n.updateFitness(id) },
		}
	}
	for id := range count {
		n.shards = append(n.shards, shard.New(shardConfig(id)))
	}
	return n.openIsolation(relay, shardConfig)
}

func (n *Node) leaveShards() {
	if err := n.cluster.Close(); err != nil {
		n.cfg.Logger.Warn("closing the cluster", "error", err)
	}
	for _, s := range n.shards {
		s.Close()
	}
}

func (n *Node) onClose(closer func()) { n.closers = append(n.closers, closer) }

// Provision waits for the directory, and fills it from load if it is empty. It reports whether it did.
func (n *Node) Provision(ctx context.Context, load func() (*model.Provisioning, error)) (bool, error) {
	load = sync.OnceValues(load) // A commit that seems to fail may yet take effect, and each sample has new passwords.
	var logWait sync.Once
	for {
		if n.cluster.DirectoryCurrent() && !n.directory.IsAhead() {
			if n.directory.System() != nil {
				return false, nil
			}
			p, err := load()
			if err != nil {
				return false, err
			}
			filled, err := n.directory.Provision(ctx, p)
			if err == nil || errors.Is(err, directory.ErrTooLarge) {
				return filled, err
			}
			if _, tooNew := errors.AsType[*provision.Error](err); tooNew { // A new cluster starts at version 1, until all its founders are up.
				logWait.Do(func() { n.cfg.Logger.Info("the provisioning file waits for the cluster's version", "cause", err) })
			}
		}
		if err := wake.Sleep(ctx, retryInterval); err != nil {
			return false, err
		}
	}
}

// AwaitReady returns when the node can set up a call in every shard.
func (n *Node) AwaitReady(ctx context.Context) error {
	for (apiSource{n}).Ready() != nil {
		if err := wake.Sleep(ctx, retryInterval); err != nil {
			return err
		}
	}
	return nil
}

// Close stops the node.
func (n *Node) Close() {
	for _, closer := range slices.Backward(n.closers) {
		closer()
	}
}
