package main

import (
	"context"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/client/handset"
	"holdfast/internal/client/radio"
)

func TestARadioSaysWhyItWaitsForItsInitialConfiguration(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var hasRefused atomic.Bool
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if hasRefused.Swap(true) { // A node holds a request for a while before it refuses, so a user is likely to give up in one.
			interrupt()
			<-r.Context().Done()
			return
		}
		w.Header().Set("Retry-After", "1")
		http.Error(w, "not before version 2", http.StatusServiceUnavailable)
	}))
	defer server.Close()
	caFile := filepath.Join(t.TempDir(), "ca.pem")
	require.NoError(t, os.WriteFile(caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))

	var lines []string
	flags := radioFlags{caFile: caFile, bootstrap: bootstrapFlags{url: server.URL}}
	err := flags.logIn(ctx, &handset.Config{
		Radio: radio.Config{User: "sip:ann@example.com"}, // That is the domain of the server's certificate.
		Print: func(line string) { lines = append(lines, line) },
	})
	require.Equal(t, []string{"waiting, because the server says 503 Service Unavailable: not before version 2"}, lines)
	require.EqualError(t, err, "cannot fetch the initial configuration: 503 Service Unavailable: not before version 2")
}
