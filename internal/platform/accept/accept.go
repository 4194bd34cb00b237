// Package accept keeps a listener serving through a shortage of descriptors or memory.
package accept

import (
	"errors"
	"log/slog"
	"net"
	"time"
)

const (
	// retryPause keeps a listener from spinning: the connection that it could not accept is still waiting.
	retryPause = 50 * time.Millisecond
	// logInterval is the least time between two warnings about one listener.
	logInterval = 10 * time.Second
)

// Retrying returns a listener whose Accept fails only once it is closed. Only one goroutine may call Accept.
//
// Every other error, such as EMFILE, ENFILE, ENOBUFS or ENOMEM, concerns one connection or passes with time.
// A server that stopped at one would stay deaf until the next restart.
func Retrying(l net.Listener, logger *slog.Logger) net.Listener {
	return &retrying{Listener: l, logger: logger}
}

type retrying struct {
	net.Listener
	logger   *slog.Logger
	loggedAt time.Time
}

func (l *retrying) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return conn, err
		}
		if time.Since(l.loggedAt) > logInterval {
			l.loggedAt = time.Now()
			l.logger.Warn("cannot accept a connection, and will keep trying", "error", err)
		}
		time.Sleep(retryPause)
	}
}
