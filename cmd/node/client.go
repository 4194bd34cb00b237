package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const (
	// requestTimeout is longer than a node takes to give up, so that the command gets the node's reason and not a timeout.
	requestTimeout = 10 * time.Second
	// transferTimeout is the same for a backup, and for a change of the provisioning.
	transferTimeout = 2 * time.Minute
)

// apiClient asks a running node.
type apiClient struct {
	server, token, caFile string
	data, secretFile      string
	client                *http.Client
}

func (c *apiClient) define(flags *pflag.FlagSet) {
	flags.StringVar(&c.server, "server", "http://127.0.0.1:8080", "the `URL` of any node")
	flags.StringVar(&c.token, "token", "", "the `token` that 'holdfast token' prints; also HOLDFAST_TOKEN")
	flags.StringVar(&c.data, "data", "",
		"with no token, use the secret in this data `directory` (default for a server on loopback: "+defaultData+")")
	flags.StringVar(&c.secretFile, "secret-file", "", "with no token, use the cluster secret in this `file`")
	flags.StringVar(&c.caFile, "ca-file", "",
		"the PEM `file` of the authority that an https server's certificate is from (default: the machine's)")
}

func (c *apiClient) get(ctx context.Context, path string, answer any) error {
	return c.call(ctx, http.MethodGet, path, nil, answer)
}

func (c *apiClient) call(ctx context.Context, method, path string, content io.Reader, answer any) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return c.exchange(ctx, method, path, content, decodeInto(answer))
}

// delete prints the outcome, if there was anything to delete.
func (c *apiClient) delete(cmd *cobra.Command, path, outcome string) error {
	err := c.call(cmd.Context(), http.MethodDelete, path, nil, &struct{}{})
	if err == nil {
		fmt.Fprintln(cmd.OutOrStdout(), outcome)
	}
	return err
}

func decodeInto(answer any) func(io.Reader) error {
	return func(body io.Reader) error { return json.NewDecoder(body).Decode(answer) }
}

func (c *apiClient) exchange(ctx context.Context, method, path string, content io.Reader, read func(io.Reader) error) error {
	err := c.send(ctx, method, path, content, read)
	return c.explainOlderNode(ctx, method, path, err)
}

func (c *apiClient) send(ctx context.Context, method, path string, content io.Reader, read func(io.Reader) error) error {
	server := strings.TrimRight(c.server, "/")
	if !strings.Contains(server, "://") {
		server = "http://" + server
	}
	req, err := http.NewRequestWithContext(ctx, method, server+path, content)
	if err != nil {
		return fmt.Errorf("--server: %q is not a URL like http://127.0.0.1:8080", c.server)
	}
	token, err := c.tokenFor(req.URL)
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", "Bearer "+token)
	if typed, ok := content.(typedBody); ok {
		req.Header.Set("Content-Type", typed.contentType)
	}
	if c.client == nil {
		transport := http.DefaultTransport.(*http.Transport).Clone()
		transport.TLSClientConfig, err = clientTLSConfig(c.caFile)
		if err != nil {
			return err
		}
		c.client = &http.Client{Transport: transport}
	}
	res, err := c.client.Do(req)
	if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("the certificate of %s is not trusted (see --ca-file): %w", server, untrusted.Err)
	}
	if err != nil {
		if failure, ok := errors.AsType[*url.Error](err); ok {
			err = failure.Err
		}
		return unansweredError{fmt.Errorf("no node answers at %s (see --server): %w", server, err)}
	}
	defer res.Body.Close()

	var refusal struct{ Error string }
	switch body := json.NewDecoder(res.Body); {
	case res.StatusCode == http.StatusOK:
		if err := read(res.Body); err != nil {
			return fmt.Errorf("%s answered 200 OK, but not as a Holdfast node would (see --server): %w", server, err)
		}
		return nil
	case res.StatusCode == http.StatusUnauthorized:
		_ = body.Decode(&refusal) // The status says enough.
		return refusalError{fmt.Errorf("%s refuses the token: %s", server, refusal.Error), res.StatusCode}
	case body.Decode(&refusal) == nil && refusal.Error != "":
		return refusalError{errors.New(refusal.Error), res.StatusCode}
	}
	return fmt.Errorf("%s answered %s, but not as a Holdfast node would (see --server; one with HTTPS needs https://)", server, res.Status)
}

// refusalError is a node's own word for why it did not do what was asked.
type refusalError struct {
	error
	status int
}

func (e refusalError) Unwrap() error { return e.error }

func isRefusedWith(err error, status int) bool {
	refusal, isRefusal := errors.AsType[refusalError](err)
	return isRefusal && refusal.status == status
}

// unansweredError is that of a request which may or may not have reached a node.
type unansweredError struct{ error }

func (e unansweredError) Unwrap() error { return e.error }

// typedBody is a request body with its Content-Type.
type typedBody struct {
	io.Reader
	contentType string
}

func clientTLSConfig(caFile string) (*tls.Config, error) {
	if caFile == "" {
		return &tls.Config{}, nil
	}
	pem, err := os.ReadFile(caFile)
	if err != nil {
		return nil, fmt.Errorf("--ca-file: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("--ca-file: %s holds no certificate in PEM form", caFile)
	}
	return &tls.Config{RootCAs: roots}, nil
}

// download copies a route's answer to the command's output, and returns its size.
func (c *apiClient) download(cmd *cobra.Command, path string) (size int64, _ error) {
	var copying error
	err := c.exchange(cmd.Context(), http.MethodGet, path, nil, func(body io.Reader) error {
		size, copying = io.Copy(cmd.OutOrStdout(), body)
		return nil
	})
	if copying != nil {
		return size, fmt.Errorf("the output is incomplete: %w", copying)
	}
	return size, err
}
