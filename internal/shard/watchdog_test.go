package shard

import (
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/model"
)

type postbox struct {
	Cluster
	deliveries map[string]*model.Delivery
}

func (p postbox) Deliver(edge string, d *model.Delivery) { p.deliveries[edge] = d }

func TestAPanicEndsOnlyTheTerm(t *testing.T) {
	box := postbox{deliveries: map[string]*model.Delivery{}}
	broken := func() *loop {
		return &loop{Shard: &Shard{Config: Config{Cluster: box, Logger: slog.New(slog.DiscardHandler)}}}
	}
	func(l *loop) {
		defer l.recoverPanic()
		l.readInbox(&model.ForwardedMessage{RequestId: 7, Message: &model.Message{Flow: &model.Flow{Edge: "n2"}}})
	}(broken())
	require.Equal(t, []uint64{7}, box.deliveries["n2"].GetFailed())
	require.NotPanics(t, func() {
		l := broken()
		defer l.recoverPanic()
		l.applyChanges()
		l.committed(t.Context())
	})
}
