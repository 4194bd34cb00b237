package node

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestANewHTTPConnectionEvictsTheOldestThatNoOperatorIsUsing(t *testing.T) {
	const limit = 4
	entered, release := make(chan struct{}), make(chan struct{})
	server := newHTTPServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v1/slow" {
			entered <- struct{}{}
			<-release
		}
	}), limit, slog.New(slog.DiscardHandler))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	defer server.Close()

	dial := func(path string) *bufio.Reader {
		conn, err := net.Dial("tcp", listener.Addr().String())
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close() })
		require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
		if path != "" {
			fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: a\r\n\r\n", path)
		}
		return bufio.NewReader(conn)
	}
	answered := func(conn *bufio.Reader) bool {
		line, _ := conn.ReadString('\n')
		return line == "HTTP/1.1 200 OK\r\n"
	}

	operator := dial("/v1/slow")
	<-entered
	oldest := dial("")
	for range 3 * limit {
		dial("")
	}
	_, err = oldest.ReadByte()
	require.ErrorIs(t, err, io.EOF)
	require.True(t, answered(dial("/readyz")))

	for range limit {
		dial("/v1/slow")
		<-entered
	}
	require.True(t, answered(dial("/readyz")), "operators cannot take every connection either")
	close(release)
	require.True(t, answered(operator))
}
