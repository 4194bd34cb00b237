package main

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/spf13/pflag"

	"holdfast/internal/auth/keypair"
	"holdfast/internal/node"
)

// httpsFlags are the flags for HTTPS, and for the URL that the console uses.
type httpsFlags struct{ cert, key, url string }

func (f *httpsFlags) define(flags *pflag.FlagSet) {
	flags.StringVar(&f.cert, "http-tls-cert", "",
		"the PEM `file` with the certificate chain that turns HTTP into HTTPS; it is read again when it changes")
	flags.StringVar(&f.key, "http-tls-key", "", "the PEM `file` with its key")
	flags.StringVar(&f.url, "http-url", "",
		"the `URL` at which browsers reach this node, for a console whose own node has died (default: the address that is bound)")
}

func (f *httpsFlags) apply(cfg *node.Config) (err error) {
	cfg.HTTPURL = strings.TrimRight(f.url, "/")
	if u, err := url.Parse(cfg.HTTPURL); f.url != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		return fmt.Errorf("--http-url: %q is not a URL like https://n1.example.org:8080", f.url)
	}
	switch {
	case f.cert == "" && f.key == "":
		return nil
	case f.cert == "" || f.key == "":
		return errors.New("--http-tls-cert and --http-tls-key go together")
	}
	cfg.HTTPKeyPair, err = keypair.Open(f.cert, f.key, cfg.Logger)
	if err != nil {
		return fmt.Errorf("--http-tls-cert: %w", err)
	}
	return nil
}
