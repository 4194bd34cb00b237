package radio

import (
	"context"
	"errors"
	"math/rand/v2"
	"regexp"
	"time"

	"github.com/emiago/sipgo/sip"

	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// A call can go on in another Radio of the same user and instance. To the server, that is a device whose address has changed.

const (
	// resumeLead is added to the CSeq and the SDP version, which may have gone on since the Dialog was taken.
	resumeLead = 1000
	// reclaimRetry is far shorter than the wait of RFC 3261 14.1, since the call has no voice meanwhile.
	reclaimRetry = 40 * time.Millisecond
)

// Dialog is what another Radio needs to go on with an established call.
type Dialog struct {
	CallID       string      `json:"call_id"`
	LocalTag     string      `json:"local_tag"`
	RemoteTag    string      `json:"remote_tag"`
	Local        string      `json:"local"`
	Remote       string      `json:"remote"`
	Target       string      `json:"target"`
	CSeq         uint32      `json:"cseq"`
	Origin       uint64      `json:"origin"`
	Version      uint64      `json:"version"`
	Kind         string      `json:"kind"`
	Group        string      `json:"group"`
	Level        model.Level `json:"level"`
	FloorControl bool        `json:"floor_control"`
}

// Dialog returns the call's dialog as it is now.
func (c *Call) Dialog() Dialog {
	c.mu.Lock()
	defer c.mu.Unlock()
	d := c.dialog
	d.mu.Lock()
	defer d.mu.Unlock()
	return Dialog{
		CallID: d.callID, LocalTag: d.localTag, RemoteTag: d.remoteTag, Local: d.local.String(), Remote: d.remote.String(),
		Target: d.target.String(), CSeq: d.localCSeq, Origin: c.described.GetOrigin(), Version: c.described.GetVersion(),
		Kind: c.kind, Group: c.group, Level: c.state.Level, FloorControl: c.sockets[FloorControl] != nil,
	}
}

// headerWord is text that cannot end the header, or the URI, that it is written in.
var headerWord = regexp.MustCompile(`^[!#-;=?-~]{1,512}$`)

// Resume makes a call of a dialog, and sends nothing. Call it before Register, and [Call.Reclaim] after that.
func (r *Radio) Resume(from Dialog) (*Call, error) {
	for _, word := range [...]string{from.CallID, from.LocalTag, from.RemoteTag, from.Local, from.Remote, from.Target} {
		if !headerWord.MatchString(word) {
			return nil, errors.New("the dialog has a field that is empty, too long, or not fit for a header")
		}
	}
	d := &dialog{radio: r, callID: from.CallID, localTag: from.LocalTag, remoteTag: from.RemoteTag, localCSeq: from.CSeq + resumeLead}
	err := errors.Join(sip.ParseUri(from.Local, &d.local), sip.ParseUri(from.Remote, &d.remote), sip.ParseUri(from.Target, &d.target))
	if err != nil {
		return nil, err
	}
	c, err := r.newCall(d, from.Kind, from.Group, from.FloorControl)
	if err != nil {
		return nil, err
	}
	c.update(func() {
		c.described, c.state.Level = &model.Media{Origin: from.Origin, Version: from.Version + resumeLead}, from.Level
	})
	r.addUsage(d.callID, c)
	return c, nil
}

// Reclaim tells the server a resumed call's new media addresses. If it cannot, the call ends.
func (c *Call) Reclaim(ctx context.Context) error {
	for {
		res, err := c.invite(ctx, applyOptions(c.info(), nil), &model.Body{}, nil)
		// The call may have lost its own node too, and its new one then sends a re-INVITE at the same moment.
		crossed := res.Status == sip.StatusRequestPending || res.Status == sip.StatusInternalServerError
		if crossed && wake.Sleep(ctx, reclaimRetry+rand.N(reclaimRetry)) == nil {
			continue
		}
		if err != nil {
			c.end(err)
		}
		return err
	}
}
