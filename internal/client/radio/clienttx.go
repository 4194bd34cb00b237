package radio

import (
	"context"
	"fmt"

	"github.com/emiago/sipgo/sip"
)

// The radio matches responses to its transactions itself. sipgo lists a transaction before
// it has a state, and panics if a response comes in between, as a late one from the last
// node may when a request goes to the next.

type clientTx struct {
	*sip.ClientTx
	ready chan struct{}
}

// begin sends req in a transaction that ends with the radio at the latest.
func (r *Radio) begin(ctx context.Context, req *sip.Request) (*sip.ClientTx, error) {
	key, err := sip.ClientTxKeyMake(req)
	if err != nil {
		return nil, err
	}
	dialling := ctx
	if len(r.cfg.Nodes) > 1 { // A host without power answers no SYN, and must not hold the radio for longer than a silent one.
		var cancel context.CancelFunc
		dialling, cancel = context.WithTimeout(ctx, r.cfg.FailoverTimeout)
		defer cancel()
	}
	conn, err := r.ua.TransportLayer().ClientRequestConnection(dialling, req)
	if err != nil {
		return nil, err
	}
	tx := &clientTx{sip.NewClientTx(key, req, conn, sip.DefaultLogger()), make(chan struct{})}
	defer close(tx.ready)
	if _, taken := r.transactions.LoadOrStore(key, tx); taken {
		tx.Terminate()
		return nil, fmt.Errorf("the transaction %s is under way already", key)
	}
	release := context.AfterFunc(r.ctx, tx.Terminate)
	forget := func(string, error) {
		release()
		r.transactions.CompareAndDelete(key, tx)
	}
	if !tx.OnTerminate(forget) {
		forget(key, nil)
	}
	if err := tx.Init(); err != nil {
		tx.Terminate()
		return nil, err
	}
	return tx.ClientTx, nil
}

// deliver takes each response from sipgo, on a goroutine of its own.
func (r *Radio) deliver(res *sip.Response) {
	key, err := sip.ClientTxKeyMake(res)
	if err != nil {
		return
	}
	found, _ := r.transactions.Load(key)
	if tx, ok := found.(*clientTx); ok {
		<-tx.ready
		tx.Receive(res)
	}
}
