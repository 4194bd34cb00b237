package sip

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"strings"
	"time"
	"unicode/utf8"

	"holdfast/internal/codec/body"
	"holdfast/internal/codec/sds"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// The MESSAGEs that a shard stores and delivers: short data, a plain phone's text, and remote control.

// isShortData reports whether a MESSAGE to the service is meant for MCData. One that concerns distress is served for that instead.
func (r *received) isShortData() bool {
	hasPart := r.Body.DataInfo != nil || body.Other(r.Body, sds.SignallingType) != nil || body.Other(r.Body, sds.PayloadType) != nil
	namesService := strings.Contains(r.Header("p-preferred-service")+r.Header("p-asserted-service"), sds.ICSI)
	return r.Method == wire.MESSAGE && (hasPart || namesService) && !r.Body.Info.HasIndications()
}

func (r *received) isRemoteControl() bool {
	procedure, _ := r.Body.Info.Remote()
	return r.Method == wire.MESSAGE && procedure != "" && r.Flow.Partner == "" && !r.Body.Info.HasIndications()
}

// admitStoredMessage forwards such a MESSAGE. dialled is the identity that a plain phone has sent it to, or "".
func (e *Edge) admitStoredMessage(r *received, dialled string, system *model.System) *wire.StatusError {
	switch {
	case r.Flow.Partner != "":
		return &wire.StatusError{Status: 501, Cause: "this system takes no short data from a partner"}
	case !e.atVersion2():
		return &wire.StatusError{Status: 501, Cause: "short data and remote control need cluster version 2, and the cluster is at version 1"}
	}
	if dialled != "" {
		if err := e.convertPlainText(r, dialled); err != nil {
			return err
		}
	}
	r.ShortData = r.isShortData()
	isReceipt := sds.IsNotification(body.Other(r.Body, sds.SignallingType).GetContent())
	if !isReceipt { // A receipt continues what was admitted.
		if err := e.shed(r, system); err != nil {
			return err
		}
	}
	r.Session, r.Slot = 0, e.cfg.Shards.Slot(r.routeStoredMessage(isReceipt))
	e.forward(r.Message, r.Slot)
	return nil
}

// routeStoredMessage returns the ID that says where a message is stored: its group's, or else its sender's. A receipt goes to its message.
func (r *received) routeStoredMessage(isReceipt bool) (id string) {
	info, listed := r.Body.DataInfo, r.Body.Recipients.GetUris()
	switch {
	case !r.ShortData:
	case isReceipt && len(listed) == 1:
		named := info.GetRequestUri() // Some clients name the group there, and others the first sender.
		if named == listed[0] {
			named = ""
		}
		r.Group = cmp.Or(info.GetCallingGroup(), named)
		return cmp.Or(r.Group, listed[0])
	case info.GetRequestType() == sds.ToGroup:
		r.Group = info.RequestUri
	}
	return cmp.Or(r.Group, r.User)
}

// convertPlainText reads a plain SIP phone's MESSAGE (RFC 3428) as the short data that it stands for.
func (e *Edge) convertPlainText(r *received, dialled string) *wire.StatusError {
	to, text := cmp.Or(e.calleeOf(r, dialled), adHocGroupIn(dialled)), body.Other(r.Body, "text/plain").GetContent()
	switch {
	case to == "":
		return unknownCallee
	case len(text) == 0 || !utf8.Valid(text):
		accept := wire.HeaderBuf{}.Add("Accept", "text/plain")
		return &wire.StatusError{Status: 415, Cause: "a MESSAGE to a user or group needs a text/plain body in UTF-8", Headers: accept}
	}
	// The IDs follow from the transaction, so that a retransmission through another node is the same message.
	digest := sha256.Sum256(binary.BigEndian.AppendUint64(nil, r.Transaction))
	header := sds.Header{Time: time.Now().Unix(), Conversation: sds.UUID(digest[:16]), Message: sds.UUID(digest[16:])}
	isGroup := e.knowsGroup(r, to) || model.IsAdHocGroup(to)
	r.Plain = true
	if isGroup {
		r.Group = to
		e.followRegroup(r)
		to = r.Group
	}
	r.Body = sds.Body(to, isGroup, sds.Signalling{Header: header}, sds.TextPayload(string(text)))
	return nil
}
