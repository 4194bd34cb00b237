package e2e

import (
	"context"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"holdfast/internal/client/radio"
	"holdfast/internal/testbed"
)

// A standard handset's side of the handsets' port, written apart from the client of `holdfast radio`. Its OpenID client is go-oidc.

var allScopes = []string{"openid", "3gpp:mc:ptt_service", "3gpp:mc:ptt_config_management_service", "3gpp:mc:ptt_group_management_service"}

const (
	initialPath = "org.3gpp.mcptt.ue-init-config/users/sip:urn:uuid:1/urn:uuid:1"
	servicePath = "org.3gpp.mcptt.service-config/global/service-config.xml"
	groupFolder = "org.openmobilealliance.groups/global/byGroupID/"
)

func profilePath(user string) string {
	return "org.3gpp.mcptt.user-profile/users/" + user + "/mcptt-user-profile-1.xml"
}

// webClient talks to the handsets' ports from one address.
type webClient struct {
	*testCluster
	client *http.Client
}

func (tc *testCluster) webClient(address int) webClient {
	transport := tc.HandsetTransport(tc.ClientAddress(address))
	tc.t.Cleanup(transport.CloseIdleConnections)
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return webClient{tc, &http.Client{Transport: transport, CheckRedirect: stay}}
}

func (c webClient) context() context.Context { return oidc.ClientContext(c.ctx, c.client) }

type webAnswer struct {
	status int
	header http.Header
	body   string
}

// ask takes headers as names and values in turn.
func (c webClient) ask(method, address, content string, headers ...string) webAnswer {
	c.t.Helper()
	req, err := http.NewRequestWithContext(c.ctx, method, address, strings.NewReader(content))
	c.must(err)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	res, err := c.client.Do(req)
	c.must(err)
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	c.must(err)
	return webAnswer{res.StatusCode, res.Header, string(body)}
}

func (c webClient) document(via *testbed.Node, token, path string, headers ...string) webAnswer {
	c.t.Helper()
	if token != "" {
		headers = append(headers, "Authorization", "Bearer "+token)
	}
	return c.ask(http.MethodGet, via.HandsetURL()+"/xcap-root/"+path, "", headers...)
}

// loginAttempt is one run of the code flow.
type loginAttempt struct {
	webClient
	oauth2.Config
	provider *oidc.Provider
	verifier string
	action   string // That of the form.
}

var formAction = regexp.MustCompile(`<form method="post" action="([^"&]+)"`)

func (c webClient) beginLogin(via *testbed.Node, scopes ...string) *loginAttempt {
	c.t.Helper()
	provider, err := oidc.NewProvider(c.context(), via.HandsetURL())
	c.must(err)
	l := &loginAttempt{webClient: c, provider: provider, verifier: oauth2.GenerateVerifier()}
	l.Config = oauth2.Config{ClientID: "mcptt_client", RedirectURL: "mcptt://organization_mcptt/cb", Scopes: scopes}
	l.Endpoint = provider.Endpoint()
	form := c.ask(http.MethodGet, l.AuthCodeURL("a state & more", oauth2.S256ChallengeOption(l.verifier), oidc.Nonce("a nonce")), "")
	require.Regexp(c.t, formAction, form.body)
	l.action = formAction.FindStringSubmatch(form.body)[1]
	return l
}

// at returns an address with another node's host.
func at(n *testbed.Node, address string) string {
	u, _ := url.Parse(address)
	return n.HandsetURL() + u.RequestURI()
}

func (l *loginAttempt) submit(via *testbed.Node, user, password string) webAnswer {
	l.t.Helper()
	form := url.Values{"user": {user}, "password": {password}}
	return l.ask(http.MethodPost, at(via, l.action), form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
}

func (l *loginAttempt) code(via *testbed.Node, user, password string) string {
	l.t.Helper()
	res := l.submit(via, user, password)
	require.Equal(l.t, http.StatusFound, res.status, res.body)
	target, query, _ := strings.Cut(res.header.Get("Location"), "?")
	result, err := url.ParseQuery(query)
	l.must(err)
	require.Equal(l.t, []string{l.RedirectURL, "a state & more"}, []string{target, result.Get("state")})
	return result.Get("code")
}

func (l *loginAttempt) via(n *testbed.Node) *oauth2.Config {
	config := l.Config
	config.Endpoint.TokenURL = at(n, config.Endpoint.TokenURL)
	return &config
}

func (l *loginAttempt) redeem(via *testbed.Node, code string) (*oauth2.Token, error) {
	return l.via(via).Exchange(l.context(), code, oauth2.VerifierOption(l.verifier))
}

func (l *loginAttempt) refresh(via *testbed.Node, t *oauth2.Token) (*oauth2.Token, error) {
	return l.via(via).TokenSource(l.context(), &oauth2.Token{RefreshToken: t.RefreshToken}).Token()
}

func (l *loginAttempt) finish(via *testbed.Node, user, password string) *oauth2.Token {
	l.t.Helper()
	t, err := l.redeem(via, l.code(via, user, password))
	l.must(err)
	return t
}

func (l *loginAttempt) identity(t *oauth2.Token) *oidc.IDToken {
	l.t.Helper()
	verified, err := l.provider.Verifier(&oidc.Config{ClientID: l.ClientID}).Verify(l.context(), t.Extra("id_token").(string))
	l.must(err)
	return verified
}

func (c webClient) accessToken(via *testbed.Node, user string, scopes ...string) string {
	c.t.Helper()
	return c.beginLogin(via, scopes...).finish(via, user, testbed.Password(user)).AccessToken
}

// xcapDiff is a NOTIFY's body.
type xcapDiff struct {
	XMLName   xml.Name `xml:"urn:ietf:params:xml:ns:xcap-diff xcap-diff"`
	Root      string   `xml:"xcap-root,attr"`
	Documents []struct {
		Path     string `xml:"sel,attr"`
		New      string `xml:"new-etag,attr"`
		Previous string `xml:"previous-etag,attr"`
	} `xml:"document"`
}

// summary has a line for each document: + if it is new, - if it is gone, and ~ if it has changed.
func (d xcapDiff) summary() (lines []string) {
	for _, doc := range d.Documents {
		mark := map[[2]bool]string{{true, false}: "+", {false, true}: "-", {true, true}: "~"}[[2]bool{doc.New != "", doc.Previous != ""}]
		lines = append(lines, fmt.Sprint(mark, doc.Path))
	}
	return lines
}

// nextDiff passes over the empty ones that only tell of a new Contact.
func (tc *testCluster) nextDiff(s *radio.Subscription) (diff xcapDiff) {
	tc.t.Helper()
	for len(diff.Documents) == 0 {
		notification, err := s.Notifications.Next(tc.ctx)
		tc.must(err)
		require.Equal(tc.t, "application/xcap-diff+xml", notification.Header("Content-Type"))
		tc.must(xml.Unmarshal(notification.Body.Others[0].Content, &diff))
	}
	return diff
}

func (d *device) watchDocuments(token string, paths ...string) *radio.Subscription {
	d.tc.t.Helper()
	s, err := d.WatchDocuments(d.tc.ctx, token, paths...)
	d.tc.must(err)
	return s
}
