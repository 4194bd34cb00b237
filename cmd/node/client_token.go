package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"net/url"
	"path/filepath"
	"strings"

	"holdfast/internal/auth/secret"
)

var errNoToken = errors.New("give --token or HOLDFAST_TOKEN, with what 'holdfast token' prints; or, on a node, its --data or --secret-file")

// tokenFor returns the token that was given, or else the root token of a secret that this user can read.
// Unasked, it takes the default data directory's only for a node on this machine, so that no slip in --server gives it away.
func (c *apiClient) tokenFor(server *url.URL) (string, error) {
	if token := strings.TrimSpace(c.token); token != "" {
		return token, nil
	}
	isAsked := c.secretFile != "" || c.data != ""
	host, _ := netip.ParseAddr(server.Hostname())
	if !isAsked && !host.IsLoopback() && server.Hostname() != "localhost" {
		return "", errNoToken
	}
	key, err := secret.Load(cmp.Or(c.secretFile, filepath.Join(cmp.Or(c.data, defaultData), secretName)))
	switch {
	case err == nil:
		return secret.Token(key), nil
	case !isAsked && errors.Is(err, fs.ErrNotExist):
		return "", errNoToken
	}
	return "", fmt.Errorf("%w; or give --token", err)
}
