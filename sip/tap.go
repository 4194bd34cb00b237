package sip

import "holdfast/internal/model"

type tap = func(flow *model.Flow, data []byte, sent bool)

// Tap has see called with each message that this edge receives from a peer or sends to one, until
// it is set to nil. see is called from several goroutines, must not block, and must copy what it keeps.
func (e *Edge) Tap(see func(flow *model.Flow, data []byte, sent bool)) {
	if see == nil {
		e.tap.Store(nil)
	} else {
		e.tap.Store(&see)
	}
}

func (e *Edge) tapMessage(flow *model.Flow, data []byte, sent bool) {
	if see := e.tap.Load(); see != nil && !flow.Inner {
		(*see)(flow, data, sent)
	}
}
