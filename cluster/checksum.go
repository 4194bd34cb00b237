package cluster

import (
	"crypto/sha256"
	"encoding/hex"
)

// Checksum stands for one replica's bytes. Replicas at the same Index must have the same one.
type Checksum struct {
	Group  string `json:"group"`
	Index  uint64 `json:"index"`
	SHA256 string `json:"sha256"`
}

// Checksums reads every replica that this node holds.
func (n *Node) Checksums() (sums []Checksum) {
	for _, g := range n.groups {
		if g.state().Holds(n.name) {
			s, hash := g.replica.Clone(), sha256.New()
			_ = s.Write(hash) // A hash has no errors.
			sums = append(sums, Checksum{g.id.String(), s.Applied.Index, hex.EncodeToString(hash.Sum(nil))})
		}
	}
	return sums
}
