package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// askTimeout is longer than a node takes to give up, so that its reason is heard.
const askTimeout = 10 * time.Second

// apiClient asks a running node.
type apiClient struct{ server, token string }

func (c *apiClient) define(flags *pflag.FlagSet) {
	flags.StringVar(&c.server, "server", "http://127.0.0.1:8080", "the `URL` of any node")
	flags.StringVar(&c.token, "token", "", "the `token` that 'holdfast token' prints; also HOLDFAST_TOKEN")
}

func (c *apiClient) get(ctx context.Context, path string, answer any) error {
	server, token := strings.TrimRight(c.server, "/"), strings.TrimSpace(c.token)
	if token == "" {
		return errors.New("give --token or HOLDFAST_TOKEN, with what 'holdfast token' prints")
	}
	if !strings.Contains(server, "://") {
		server = "http://" + server
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, server+path, nil)
	if err != nil {
		return fmt.Errorf("--server: %q is not a URL like http://127.0.0.1:8080", c.server)
	}
	req.Header.Set("Authorization", "Bearer "+token)
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		if failure, ok := errors.AsType[*url.Error](err); ok {
			err = failure.Err
		}
		return fmt.Errorf("no node answers at %s (see --server): %w", server, err)
	}
	defer res.Body.Close()

	var refusal struct{ Error string }
	switch body := json.NewDecoder(res.Body); {
	case res.StatusCode == http.StatusOK && body.Decode(answer) == nil:
		return nil
	case res.StatusCode == http.StatusUnauthorized:
		return fmt.Errorf("%s refuses the token: use what 'holdfast token' prints for that cluster's secret", server)
	case body.Decode(&refusal) == nil && refusal.Error != "":
		return errors.New(refusal.Error)
	}
	return fmt.Errorf("%s answered %s, but not as a Holdfast node would (see --server)", server, res.Status)
}
