package accept

import (
	"bytes"
	"log/slog"
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// scripted is a listener that returns its errors in turn.
type scripted struct {
	net.Listener
	errs []error
}

func (s *scripted) Accept() (net.Conn, error) {
	err := s.errs[0]
	s.errs = s.errs[1:]
	return nil, err
}

func TestOnlyClosingEndsAListener(t *testing.T) {
	var log bytes.Buffer
	script := &scripted{errs: []error{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, nil, net.ErrClosed}}
	l := Retrying(script, slog.New(slog.NewTextHandler(&log, nil)))

	_, err := l.Accept()
	require.NoError(t, err)
	require.Equal(t, 1, strings.Count(log.String(), "cannot accept"))
	_, err = l.Accept()
	require.ErrorIs(t, err, net.ErrClosed)
}
