package node

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"holdfast/internal/model"
	"holdfast/internal/recording"
	"holdfast/internal/recording/siprec"
)

// maxPlayers bounds the recordings and inquiries that a node decodes at once, each of which can keep a core busy.
const maxPlayers = 4

func (n *Node) openRecordings(registry prometheus.Registerer) {
	cfg := n.cfg
	n.players = make(chan struct{}, maxPlayers)
	n.recorders = siprec.New(siprec.Config{
		Address: cfg.SIP.Addr(), Advertised: cfg.Advertised, Certificate: cfg.KeyPair.Current, CodecHelper: cfg.CodecHelper,
		System: n.directory.System, Audit: n.directory.Audit, Logger: cfg.Logger, Metrics: registry,
	})
	ctx, stop := context.WithCancel(context.Background())
	var sending sync.WaitGroup
	sending.Go(func() { n.recorders.Run(ctx) })
	n.onClose(func() {
		stop()
		sending.Wait()
	})
	n.recordings = recording.New(recording.Config{
		Name: cfg.Name, Dir: cmp.Or(cfg.RecordingDir, filepath.Join(cfg.Dir, "recordings")), Retention: cfg.RecordingRetention,
		RebuildAfter: cfg.RebuildAfter, CodecHelper: cfg.CodecHelper, Cluster: recordingCluster{n}, Forwarder: n.recorders,
		Logger: cfg.Logger, Metrics: registry,
	})
	n.onClose(n.recordings.Close)
}

// recordingCluster is the cluster as the recordings see it.
type recordingCluster struct{ *Node }

func (c recordingCluster) Members() (members []recording.Member) {
	for _, m := range c.cluster.View().Members {
		members = append(members, recording.Member{
			Name: m.Name, Zone: m.Zone, Incarnation: m.Incarnation, Alive: m.Alive, Leaving: m.Leaving || m.Removing,
		})
	}
	return members
}

// Ask needs no link for this node, so that it can read its own recordings whatever has become of the cluster.
func (c recordingCluster) Ask(ctx context.Context, node string, q *model.RecordingQuery) (*model.RecordingReport, error) {
	if node == c.cfg.Name {
		return c.recordings.Answer(ctx, q)
	}
	if err := c.needsVersion2("recording"); err != nil {
		return nil, err
	}
	report, err := c.askNode(ctx, node, &model.Query{Recording: q})
	return cmp.Or(report.GetRecording(), &model.RecordingReport{}), err
}

func (c recordingCluster) Holds() []*model.Hold { return c.directory.RecordingHolds() }

func (c recordingCluster) SyncHolds(ctx context.Context) error { return c.cluster.SyncDirectory(ctx) }

func (s apiSource) Recordings() (*recording.Service, error) {
	return s.recordings, s.needsVersion2("recording")
}

func (s apiSource) AwaitPlayer(ctx context.Context) (_ *recording.Player, done func(), _ error) {
	select {
	case s.players <- struct{}{}:
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	player := s.recordings.NewPlayer()
	return player, func() {
		player.Close()
		<-s.players
	}, nil
}

func (s apiSource) RecordAccess(ctx context.Context, e *model.AuditEvent) error {
	if s.isolator.situation.Load().directoryLost {
		for id := range s.shards {
			if host := s.isolator.servingHost(id); host != "" { // Any isolated shard will take it into the trail with its merge.
				_, err := s.askShardOrHost(ctx, &model.Query{Shard: uint32(id), Note: e}, host)
				return err
			}
		}
	}
	return s.directory.Audit(ctx, e)
}

func (s apiSource) LogRefusedAccess(token, path, remote string) {
	s.cfg.Logger.Warn("refused a token that may not listen to recordings", "token", token, "path", fmt.Sprintf("%.100s", path), "from", remote)
}
