package sip

import (
	"context"
	"encoding/base64"
	"strings"

	"holdfast/internal/auth/secret"
	"holdfast/internal/model"
	"holdfast/sip/internal/wire"
)

// An OPTIONS outside any dialog is a client's or a peer's keep-alive, or a question of another node's.

var steppedBack = wire.Unavailable(model.SteppedBackCause)

func (e *Edge) answerOptions(r *received, system *model.System) *wire.StatusError {
	if err := e.checkPartnerClaim(r, system); err != nil { // A partner's probe must be refused if its calls would be.
		return err
	}
	headers := wire.HeaderBuf{}.Add("Allow", wire.AllowedMethods).Add("Supported", strings.Join(wire.Extensions, ", "))
	switch proof := secret.AnswerProbe(e.cfg.Secret, r.CallId, r.Header(strings.ToLower(secret.ProbeHeader))); {
	case proof != "" && len(r.RawBody) > 0 && e.cfg.AnswerNeighbor != nil:
		return e.answerNeighbor(r)
	case proof != "":
		headers = headers.Add(secret.ProbeHeader, proof)
	case e.sockets.IsSteppedBack():
		return steppedBack
	}
	e.sendOK(r.Message, headers)
	return nil
}

// answerNeighbor may wait for a commit, so it works on another goroutine, as a write to the directory does.
func (e *Edge) answerNeighbor(r *received) *wire.StatusError {
	question, err := base64.StdEncoding.AppendDecode(nil, r.RawBody)
	if err != nil {
		return wire.BadRequest("a node's question is in base64")
	}
	return e.writeDirectory(r.Message, func(ctx context.Context) (wire.HeaderBuf, *wire.StatusError) {
		answer := e.cfg.AnswerNeighbor(ctx, r.CallId, question)
		return wire.HeaderBuf{}.Add(secret.AnswerHeader, base64.StdEncoding.EncodeToString(answer)), nil
	}, nil)
}
