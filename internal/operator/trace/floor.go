package trace

import (
	"bytes"
	"net/netip"
	"time"

	"holdfast/internal/model"
)

// TracesFloors reports whether any trace runs. It takes no lock.
func (t *Tracer) TracesFloors() bool { return t.running.Load() }

// Floor shows the traces a floor message between a user and this node.
func (t *Tracer) Floor(user string, local, remote netip.AddrPort, data []byte, sent bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, each := range t.traces {
		if each.user == user && each.floors && each.hasRoom(data) {
			each.captured.Messages = append(each.captured.Messages, &model.Traced{
				At: time.Now().UnixMicro(), Flow: &model.Flow{Remote: remote.String()}, FloorAddress: local.String(), Sent: sent,
				Data: bytes.Clone(data),
			})
		}
	}
}
