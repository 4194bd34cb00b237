// Package keypair follows a TLS certificate and its key as their files are replaced.
package keypair

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"sync"
)

// Files is a certificate chain and its key, in PEM.
type Files struct {
	certificate, key string
	logger           *slog.Logger

	mu      sync.Mutex
	read    [2]version
	current *tls.Certificate
}

type version struct{ modified, size int64 }

// Open reads the files.
func Open(certificate, key string, logger *slog.Logger) (*Files, error) {
	f := &Files{certificate: certificate, key: key, logger: logger}
	return f, f.load(f.versions())
}

// Current returns the last good pair that the files have held, or nil for nil Files.
func (f *Files) Current() *tls.Certificate {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if now := f.versions(); now != f.read {
		if err := f.load(now); err != nil {
			f.logger.Warn("keeping the old TLS certificate", "error", err)
		} else {
			f.logger.Info("reloaded the TLS certificate", "expires", f.current.Leaf.NotAfter)
		}
	}
	return f.current
}

func (f *Files) versions() (now [2]version) {
	for i, path := range [...]string{f.certificate, f.key} {
		if info, err := os.Stat(path); err == nil {
			now[i] = version{info.ModTime().UnixNano(), info.Size()}
		}
	}
	return now
}

func (f *Files) load(now [2]version) error {
	f.read = now
	pair, err := tls.LoadX509KeyPair(f.certificate, f.key)
	if err != nil {
		return fmt.Errorf("%s with %s: %w", f.certificate, f.key, err)
	}
	f.current = &pair
	return nil
}
