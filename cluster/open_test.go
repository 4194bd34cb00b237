package cluster

import (
	"os"
	"path/filepath"
	"testing"

	"holdfast/cluster/internal/store"

	"github.com/stretchr/testify/require"
)

func TestOpenRefusesABadConfig(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"needs a data directory":   func(c *Config) { c.Dir = "" },
		"shard count must be":      func(c *Config) { c.Shards = 1000 },
		"replica count must be":    func(c *Config) { c.Replicas = -1 },
		"do not include this node": func(c *Config) { c.Name = "n9" },
		"limit on handshakes":      func(c *Config) { c.MaxHandshakes = -1 },
		"needs a secret":           func(c *Config) { c.Secret = nil },
		`two peers are named "n1"`: func(c *Config) { c.Peers[1].Name = "n1" },
		"name must have":           func(c *Config) { c.Peers[1].Name = "" },
		"missing port":             func(c *Config) { c.Peers[1].Address = "127.0.10.2" },
		"description has":          func(c *Config) { c.Meta = make([]byte, 1<<20) },
	} {
		t.Run(want, func(t *testing.T) {
			cfg := planCluster(t, 2, 1).configs["n1"]
			spoil(&cfg)
			_, err := Open(cfg)
			require.ErrorContains(t, err, want)
		})
	}
}

func TestDataDirectoryIsLocked(t *testing.T) {
	c := startCluster(t, 1, 1)
	_, err := Open(c.configs["n1"])
	require.ErrorContains(t, err, "another process is using it")
}

func TestWrongDataDirectoryIsRefused(t *testing.T) {
	overwrite := func(pattern, content string) func(*Config) error {
		return func(c *Config) error {
			paths, _ := filepath.Glob(filepath.Join(c.Dir, pattern))
			return os.WriteFile(paths[0], []byte(content), 0o600)
		}
	}
	remove := func(name string) func(*Config) error {
		return func(c *Config) error { return os.RemoveAll(filepath.Join(c.Dir, name)) }
	}
	for _, test := range []struct {
		want  string
		spoil func(*Config) error
	}{
		{`belongs to node "n1", not "n2"`, func(c *Config) error {
			c.Name, c.Peers = "n2", nil
			return nil
		}},
		{"created with 1 shards, not 2", func(c *Config) error {
			c.Shards = 2
			return nil
		}},
		{"created with 3 replicas, not 5", func(c *Config) error {
			c.Replicas = 5
			return nil
		}},
		{"members [n1], not [n1 n2]", func(c *Config) error {
			c.Peers = append(c.Peers, Peer{"n2", "127.0.10.2:1"})
			return nil
		}},
		{"has format 99", overwrite(store.ManifestName, `{"format": 99, "shards": "many"}`)},
		{"node.json is damaged", overwrite(store.ManifestName, `{"form`)},
		{"has a log, but no node.json", remove(store.ManifestName)},
		{"the start of its log is missing", remove("groups")},
		{"its log is missing", remove("log")},
		{"failed to load any existing snapshots", overwrite("groups/1/snapshots/*/state.bin", "rot")},
	} {
		t.Run(test.want, func(t *testing.T) {
			c := startCluster(t, 1, 1)
			for range 2 * minKeptEntries {
				c.commit(0, Change{Key: "large", Value: make([]byte, store.MaxChunk/2)})
			}
			g := c.nodes["n1"].groups[1]
			require.NoError(t, g.snapshot())
			c.stop("n1")

			cfg := c.configs["n1"]
			require.NoError(t, test.spoil(&cfg))
			n, err := Open(cfg)
			if err == nil {
				err = n.Start(counter{})
				require.NoError(t, n.Close())
			}
			require.ErrorContains(t, err, test.want)
		})
	}
}
