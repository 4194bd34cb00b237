package main

import (
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"os"
	"runtime"
	"time"
)

// ballastSize is never touched, so it takes no memory. It keeps a small heap from being collected several times a second.
const ballastSize = 24 << 20

// tuneRuntime serves Go's profiles at the address, unless that is "". stop undoes all that it did.
func tuneRuntime(profileAddress string) (stop func(), _ error) {
	var ballast []byte
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		ballast = make([]byte, ballastSize)
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /debug/pprof/", pprof.Index)
	routes.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	server := &http.Server{Handler: routes, ReadHeaderTimeout: 10 * time.Second}
	if profileAddress != "" {
		listener, err := net.Listen("tcp", profileAddress)
		if err != nil {
			return nil, fmt.Errorf("--profile-address: %w", err)
		}
		go func() { _ = server.Serve(listener) }() // It ends with stop.
	}
	return func() {
		server.Close()
		runtime.KeepAlive(ballast)
	}, nil
}
