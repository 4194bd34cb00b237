package radio

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"
)

var errSilent = errors.New("the node is silent")

// inviteHooks follows an INVITE's transaction. Either function may be nil.
type inviteHooks struct {
	provisional func(*sip.Request, Message)
	repeated2xx func()
}

// transact sends req and returns its final response. If node is silent or out of reach, the
// very same request goes to the next one, so that the cluster sees a retransmission
// and its answer counts whichever copy it is to.
func (r *Radio) transact(ctx context.Context, req *sip.Request, node netip.AddrPort, w inviteHooks) (Message, error) {
	giveUp := time.Now().Add(sip.Timer_B)
	for unreachable := 0; ; {
		res, err := r.attempt(ctx, r.addressedTo(req, node), w)
		switch {
		case err == nil:
			return res, nil
		case errors.Is(err, errSilent) && time.Now().Before(giveUp):
		case errors.Is(err, sip.ErrTransactionTransport) && unreachable+1 < len(r.cfg.Nodes):
			unreachable++
		default:
			return res, fmt.Errorf("%s to %s: %w", req.Method, node, err)
		}
		node = r.failOver(node)
	}
}

func (r *Radio) attempt(ctx context.Context, req *sip.Request, w inviteHooks) (Message, error) {
	if r.ctx.Err() != nil {
		return Message{}, ErrClosed
	}
	tx, err := r.begin(ctx, req)
	if err != nil {
		return Message{}, fmt.Errorf("%w: %w", sip.ErrTransactionTransport, err)
	}
	if w.repeated2xx != nil {
		tx.OnRetransmission(func(*sip.Response) { w.repeated2xx() })
	}
	var silence <-chan time.Time
	if len(r.cfg.Nodes) > 1 {
		silence = time.After(r.cfg.FailoverTimeout)
	}
	for {
		select {
		case raw := <-tx.Responses():
			res, err := readMessage(raw)
			if !raw.IsProvisional() {
				if !req.IsInvite() { // An INVITE's transaction stays, to acknowledge repeats.
					tx.Terminate()
				}
				return res, err
			}
			silence = nil
			if err == nil && w.provisional != nil {
				w.provisional(req, res)
			}
		case <-silence:
			tx.Terminate()
			return Message{}, errSilent
		case <-ctx.Done():
			tx.Terminate()
			return Message{}, context.Cause(ctx)
		case <-tx.Done():
			return Message{}, errors.Join(context.Cause(r.ctx), tx.Err(), sip.ErrTransactionTerminated)
		}
	}
}

// failOver returns the node after one that failed, and stops using that one.
func (r *Radio) failOver(failed netip.AddrPort) netip.AddrPort {
	next := r.cfg.Nodes[(slices.Index(r.cfg.Nodes, failed)+1)%len(r.cfg.Nodes)]
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.node == failed {
		r.node = next
		r.nodeFailed.Raise()
	}
	return next
}
