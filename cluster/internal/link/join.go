package link

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
	"time"
)

// joinTimeout covers a few elections.
const joinTimeout = 10 * time.Second

// RequestJoin has the Handler of the node at an address answer a small request, on a connection of its own.
func RequestJoin(ctx context.Context, address string, secrets [][]byte, speaks Versions, request []byte) ([]byte, error) {
	keys, err := deriveKeys(secrets)
	if err != nil {
		return nil, err
	}
	ours := hello{Version: speaks.MinVersion, Identity: Identity{Versions: speaks}, JoinRequest: request}
	dialer := net.Dialer{Timeout: handshakeTimeout}
	connect := func(ctx context.Context) (net.Conn, error) { return dialer.DialContext(ctx, "tcp", address) }
	conn, err := keys.handshake(ctx, connect, new(atomic.Int32))
	if err != nil {
		return nil, err
	}
	defer conn.NetConn().Close()
	theirs, err := sayHello(ctx, conn, ours)
	if err != nil {
		return nil, err
	}
	if err := ours.compare(theirs); err != nil {
		return nil, err
	}
	defer within(ctx, joinTimeout+handshakeTimeout, conn)()
	answer, err := (&frameReader{source: conn}).next()
	if answer.kind == kindFailure {
		return nil, errors.New(string(answer.body))
	}
	return answer.body, err
}

// IsMismatch reports whether an error will last until an operator mends it.
func IsMismatch(err error) bool { return errors.As(err, new(*mismatchError)) }

func (m *Mesh) serveJoin(conn *tls.Conn, theirs hello) {
	ctx, cancel := context.WithTimeout(m.ctx, joinTimeout)
	defer cancel()
	reply, err := m.handler.AnswerJoin(ctx, theirs.Versions, theirs.JoinRequest)
	answer := frame{kind: kindReply, body: reply}
	if err != nil {
		answer = frame{kind: kindFailure, body: []byte(err.Error())}
	}
	defer within(m.ctx, handshakeTimeout, conn)()
	_, _ = conn.Write(answer.append(nil)) // If this fails, the joining node asks again.
}
