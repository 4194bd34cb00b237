package shard

import (
	"holdfast/cluster"
	"holdfast/internal/call"
	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/media"
)

const (
	// A batch that is this full takes no more work. Its messages are sent from the
	// loop, and this many hold the floor up for a few milliseconds.
	fullMessages = 1024
	fullRecords  = 4096
)

// batch is the records of some steps, and all that waits for their commit.
type batch struct {
	changes     []cluster.Change
	deliveries  []edgeDelivery
	received    int // Messages that came.
	messages    int // And that leave.
	media       []mediaChange
	writes      []directoryWrite
	groupCalls  map[directory.GroupCall]bool // What one of the writes stores.
	regroupings []call.Regroup
	carries     []call.CarryOver
	replies     []func()
	chunk       *model.AuditChunk
	onlyLogged  []*model.AuditEvent // The cluster's version cannot store these.
	urgent      bool
	// commitSoon asks for a commit soon although the batch has no message: it records a new talker, or an unmatched CANCEL.
	commitSoon bool
	// byeOutputs counts the pending outputs that BYEs have caused. Nobody waits for those, so they can share a later commit.
	byeOutputs int
	// closed counts the changed records that answers to our BYEs have caused. Those only clear away calls that are over.
	closed int
}

// pendingOutputs counts what waits for the commit.
func (b *batch) pendingOutputs() int {
	return b.messages + len(b.media) + len(b.writes) + len(b.regroupings) + len(b.carries) + len(b.replies)
}

type edgeDelivery struct {
	edge string
	*model.Delivery
}

func (b *batch) to(edge string) *model.Delivery {
	for _, d := range b.deliveries {
		if d.edge == edge {
			return d.Delivery
		}
	}
	d := edgeDelivery{edge, &model.Delivery{}}
	b.deliveries = append(b.deliveries, d)
	return d.Delivery
}

// pending reports whether there is anything to commit.
func (c *core) pending() bool {
	b := c.batch
	return c.journal.Len()+len(b.deliveries)+b.pendingOutputs() > 0
}

func (c *core) full() bool { return c.batch.messages >= fullMessages || c.journal.Len() >= fullRecords }

// cut closes the batch, for the caller to commit. Stepping goes on into the next.
func (c *core) cut() *batch {
	b := c.batch
	c.batch, b.chunk = &batch{}, c.cutChunk()
	c.uncommittedMedia = b.media
	b.changes = make([]cluster.Change, 0, c.journal.Len())
	c.journal.StoreAs(c.env.Version())
	c.journal.Drain(func(key string, value []byte) { b.changes = append(b.changes, cluster.Change{Key: key, Value: value}) })
	return b
}

// committed releases the outputs of a batch. Media is ready before a 200 leaves,
// and floor messages follow the SIP that prepares their reader.
func (c *core) committed(b *batch, now int64) {
	c.uncommittedMedia = nil
	c.release(b, now)
}

func (c *core) release(b *batch, now int64) {
	c.now = now
	if b.chunk != nil {
		c.auditLog.add(b.chunk)
	}
	floorMessages := c.applyMediaChanges(b.media)
	for _, d := range b.deliveries {
		c.env.Deliver(d.edge, d.Delivery)
	}
	if len(floorMessages) > 0 {
		c.applyWithFloor(media.Plan{Floor: floorMessages})
	}
	for _, reply := range b.replies {
		reply()
	}
}
