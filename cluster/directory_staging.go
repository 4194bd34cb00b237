package cluster

import (
	"context"

	"holdfast/cluster/internal/store"
	"holdfast/cluster/internal/topology"
)

// The directory commits one batch at a time, and a node sends it one request at a time. On a narrow link a large update
// would hold up every registration for many seconds. So it is staged in pieces, between which the others take their turns.

// pieceSize takes about a quarter of a second at 10 Mbit/s, even if it cannot be compressed.
const pieceSize = store.MaxChunk - 16<<10

// isInternal reports whether a record of the directory is this package's own, which no Handler is shown.
func isInternal(c Change) bool { return c.Key == topology.Key || store.IsPiece(c.Key) }

func (d *directory) shouldStage(changes []Change) bool {
	if store.EncodedSize(changes) <= 2*pieceSize || d.node.Version() < Version2 {
		return false
	}
	// An empty directory has nobody to hold up. Every node tries to fill it at once, and only one attempt need be replicated.
	empty := false
	d.replica.Read(func(s *store.State) { empty = s.Records.Len() <= 1 })
	return !empty
}

func (d *directory) updateInPieces(ctx context.Context, expect, changes []Change) (err error) {
	select {
	case d.staging <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() {
		<-d.staging
		if err != nil {
			d.mayDiscard.Raise()
		}
	}()
	if err := d.discardOwnPieces(ctx); err != nil {
		return err
	}
	pieces, whole := store.Stage(d.node.name, changes, pieceSize)
	for _, piece := range pieces {
		if err := d.update(ctx, nil, []Change{piece}); err != nil {
			return err
		}
	}
	return d.update(ctx, expect, []Change{whole})
}

// discardPieces deletes what this node has staged for updates that failed, in this run or an earlier one.
func (d *directory) discardPieces() {
	for d.node.await(d.mayDiscard) {
		d.staging <- struct{}{}
		err := d.discardOwnPieces(d.node.ctx)
		<-d.staging
		if err != nil {
			d.node.sleep(maxPollDelay)
			d.mayDiscard.Raise()
		}
	}
}

func (d *directory) discardOwnPieces(ctx context.Context) error {
	// An empty update follows any piece whose caller gave up while it was in flight, so our replica then has them all.
	if err := d.update(ctx, nil, nil); err != nil {
		return err
	}
	if deletions := d.piecesOf(d.node.name); len(deletions) > 0 {
		return d.update(ctx, nil, deletions)
	}
	return nil
}

// piecesOf returns the changes that would delete a node's pieces.
func (d *directory) piecesOf(owner string) (deletions []Change) {
	d.replica.Read(func(s *store.State) { deletions = store.Discard(owner, s.Records) })
	return deletions
}
