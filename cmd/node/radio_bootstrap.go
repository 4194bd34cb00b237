package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/spf13/pflag"

	"holdfast/internal/client/bootstrap"
	"holdfast/internal/client/handset"
	"holdfast/internal/client/radio"
	"holdfast/internal/codec/uri"
	"holdfast/internal/model"
)

// bootstrapTimeout bounds each half of the start: the part before the radio registers, and the part after.
const bootstrapTimeout = 30 * time.Second

// bootstrapFlags make the radio start as a standard handset does.
type bootstrapFlags struct{ url, password, clientID, redirectURI string }

func (f *bootstrapFlags) define(flags *pflag.FlagSet) {
	usual := model.DefaultHandsetSettings.Clients[0]
	flags.StringVar(&f.url, "bootstrap", "",
		"start as a standard handset, at this `URL` of --client-http-port: log in, fetch the documents, and join --group or the profile's first")
	flags.StringVar(&f.password, "login-password", "", "the `password` of that login, if --password is another's, as with --public-identity")
	flags.StringVar(&f.clientID, "client-id", usual.Id, "the `ID` of the client that logs in")
	flags.StringVar(&f.redirectURI, "redirect-uri", usual.RedirectUris[0], "the `URI` that is registered for that client")
}

// host returns where SIP goes unless --sip says otherwise. No document has that address, since a handset learns it from its network.
func (f *bootstrapFlags) host() (string, error) {
	u, err := url.Parse(f.url)
	if err != nil || u.Scheme != "https" || u.Hostname() == "" {
		return "", fmt.Errorf("--bootstrap: %q is not a URL like https://mcptt.example.org:8443", f.url)
	}
	return u.Hostname(), nil
}

// nodeTransport expects the certificate of the SIP domain at the address that it was given, as SIP over TLS does.
// Other hosts, such as an outside issuer, must have their own.
type nodeTransport struct {
	address      string
	node, others *http.Transport
}

func (t nodeTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Host == t.address {
		return t.node.RoundTrip(req)
	}
	return t.others.RoundTrip(req)
}

func (f *radioFlags) bootstrapTransport(domain string) (http.RoundTripper, error) {
	trust, err := clientTLSConfig(f.caFile)
	if err != nil {
		return nil, err
	}
	others := &http.Transport{TLSClientConfig: trust}
	u, _ := url.Parse(f.bootstrap.url) // It has been checked.
	if _, err := netip.ParseAddr(u.Hostname()); err != nil {
		return others, nil
	}
	node := others.Clone()
	node.TLSClientConfig.ServerName = domain
	return nodeTransport{u.Host, node, others}, nil
}

// logIn takes the steps that need no SIP, and leaves the rest to run.Start.
func (f *radioFlags) logIn(ctx context.Context, run *handset.Config) error {
	ctx, cancel := context.WithTimeout(ctx, bootstrapTimeout)
	defer cancel()
	_, domain := uri.Split(run.Radio.User)
	transport, err := f.bootstrapTransport(domain)
	if err != nil {
		return err
	}
	run.Radio.Instance = uuid.New().URN()
	h, err := bootstrap.Open(ctx, bootstrap.Config{
		URL: f.bootstrap.url, Transport: transport, Device: run.Radio.Instance,
		ClientID: f.bootstrap.clientID, RedirectURI: f.bootstrap.redirectURI,
		Waiting: func(refusal error) { run.Print(fmt.Sprint("waiting, because the server says ", refusal)) },
	})
	if err != nil {
		return f.bootstrap.explain(err)
	}
	run.Radio.Service = h.Service
	run.Start = func(ctx context.Context, r *radio.Radio, printf func(string, ...any)) (string, []string, error) {
		return f.startService(ctx, h, r, printf)
	}
	return h.LogIn(ctx, run.Radio.User, cmp.Or(f.bootstrap.password, f.password))
}

// explain says what to check when the very first request has got no answer.
func (f *bootstrapFlags) explain(err error) error {
	failed, isUnanswered := errors.AsType[*url.Error](err)
	if !isUnanswered || errors.Is(err, context.Canceled) {
		return err
	}
	advice := "check that this is the node's --client-http-port"
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		advice = "check --ca-file, and that the certificate names the URL's host, or for an IP address the user's domain"
	}
	return fmt.Errorf("cannot fetch the initial configuration from %s: %s: %w", f.url, advice, failed.Err)
}

func (f *radioFlags) startService(
	ctx context.Context, h *bootstrap.Handset, r *radio.Radio, printf func(string, ...any),
) (emergencyGroup string, commands []string, _ error) {
	starting, cancel := context.WithTimeout(ctx, bootstrapTimeout)
	defer cancel()
	if err := h.Start(starting, r); err != nil {
		return "", nil, err
	}
	profile := h.Profile()
	printf("logged in as %s, whose groups are: %s", r.User(), cmp.Or(strings.Join(profile.Groups, ", "), "none"))
	go followDocuments(ctx, h, printf)

	f.group = cmp.Or(f.group, profile.DefaultGroup())
	switch {
	case f.group == "" && (f.idle || f.emergency || f.talk != ""):
		return "", nil, errors.New("the user's profile has no group")
	case f.emergency:
		return profile.EmergencyGroup(f.group), f.initialCommands(), nil
	}
	return "", f.initialCommands(), bootstrap.WatchAffiliations(starting, r)
}

func followDocuments(ctx context.Context, h *bootstrap.Handset, printf func(string, ...any)) {
	err := h.Follow(ctx, func(change *model.DocumentChange, err error) {
		switch {
		case err != nil:
			printf("%v; trying on", err)
		case change.Etag == "":
			printf("a document is gone: %s", change.Path)
		default:
			printf("fetched a new version of %s", change.Path)
		}
	})
	if ctx.Err() == nil {
		printf("no longer following the documents: %v", err)
	}
}
