package link

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math"
	"slices"
	"sync"
	"time"
)

const handshakeTimeout = 2 * time.Second

// hello is the first thing that each end sends, the dialler first: two bytes of length, then JSON,
// which any later version can still read.
type hello struct {
	// Version is the cluster's, as far as the sender knows. The first release links only to a node that sends 1.
	Version int `json:"version"`
	Identity
	Settings    map[string]string `json:"settings"`
	Cluster     string            `json:"cluster"`
	Epoch       uint64            `json:"epoch"`              // The revision of the sender's Membership.
	JoinRequest []byte            `json:"petition,omitempty"` // The dialler wants an answer to this, and no link.
	NotMember   bool              `json:"stranger,omitempty"` // The dialler is no member.

	// These two came with version 2.
	SpliceTo string `json:"splice_to,omitempty"` // The dialler wants to be joined to this peer. The answer repeats it to agree.
	Via      string `json:"via,omitempty"`       // The node that this connection goes through.
}

// mismatchError says that two nodes are not configured for the same cluster.
type mismatchError struct{ cause string }

func (e *mismatchError) Error() string { return e.cause }

func mismatchf(format string, args ...any) error {
	return &mismatchError{fmt.Sprintf(format, args...)}
}

func (m *Mesh) hello() hello {
	members := m.peerSet.Load()
	return hello{
		Version: max(members.ClusterVersion, m.cfg.Self.MinVersion), Identity: m.cfg.Self,
		Settings: m.cfg.Settings, Cluster: members.Cluster, Epoch: members.Revision,
	}
}

// within closes conn unless the function that it returns is called in time.
func within(ctx context.Context, limit time.Duration, conn *tls.Conn) (done func()) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	stop := context.AfterFunc(ctx, func() { conn.NetConn().Close() })
	return func() {
		stop()
		cancel()
	}
}

// sayHello is the dialler's side of the handshake.
func sayHello(ctx context.Context, conn *tls.Conn, ours hello) (hello, error) {
	defer within(ctx, handshakeTimeout, conn)()
	if err := ours.write(conn); err != nil {
		return hello{}, err
	}
	return readHello(conn)
}

// answerHello is the other side. It returns the dialler's hello.
func answerHello(ctx context.Context, conn *tls.Conn, answer func(hello) hello) (hello, error) {
	defer within(ctx, handshakeTimeout, conn)()
	theirs, err := readHello(conn)
	if err != nil {
		return hello{}, err
	}
	return theirs, answer(theirs).write(conn)
}

func (h hello) write(w io.Writer) error {
	text, err := json.Marshal(h)
	if err != nil {
		return err
	}
	if len(text) > math.MaxUint16 {
		return mismatchf("our hello has %d bytes; the limit is %d", len(text), math.MaxUint16)
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(text))), text...))
	return err
}

func readHello(r io.Reader) (h hello, err error) {
	var length uint16
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return h, err
	}
	text := make([]byte, length)
	if _, err := io.ReadFull(r, text); err != nil {
		return h, err
	}
	err = json.Unmarshal(text, &h)
	if h.MaxVersion == 0 { // The first release states no range, and speaks only the version that it sends.
		h.Versions = Versions{h.Version, h.Version}
	}
	return h, err
}

func tooOld(speaks, clusterVersion int) error {
	return mismatchf("it speaks versions up to %d, and the cluster is at version %d: upgrade it", speaks, clusterVersion)
}

func (h hello) compare(theirs hello) error {
	if theirs.MaxVersion < h.Version {
		return tooOld(theirs.MaxVersion, h.Version)
	}
	if theirs.Version > h.MaxVersion {
		return mismatchf("its cluster is at version %d, and this node speaks versions up to %d: upgrade this node", theirs.Version, h.MaxVersion)
	}
	for _, key := range slices.Sorted(maps.Keys(h.Settings)) {
		if theirs.Settings[key] != h.Settings[key] {
			return mismatchf("its %s is %s, and ours is %s", key, theirs.Settings[key], h.Settings[key])
		}
	}
	if h.Cluster != "" && theirs.Cluster != "" && h.Cluster != theirs.Cluster {
		return mismatchf("it belongs to cluster %s, and we to %s", theirs.Cluster, h.Cluster)
	}
	return nil
}

// rateLimitedLog logs a fault that recurs with every dial once a minute.
type rateLimitedLog struct {
	mu   sync.Mutex
	last time.Time
}

func (c *rateLimitedLog) log(logger *slog.Logger, message string, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.last) >= time.Minute {
		c.last = time.Now()
		logger.Error(message, "cause", cause)
	}
}
