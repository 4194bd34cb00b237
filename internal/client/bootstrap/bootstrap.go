// Package bootstrap takes a radio through the start of a standard handset (TS 37.579-1 5.3.2), for `holdfast radio` and the benchmarks.
//
//	h, err := bootstrap.Open(ctx, bootstrap.Config{URL: url, Transport: transport, Device: instance}) // The initial configuration.
//	err = h.LogIn(ctx, user, password)
//	err = h.Start(ctx, registeredRadio) // Service authorisation, the subscriptions, and all documents.
//	err = h.Follow(ctx, report)
//
// All that it knows of the system comes from the documents.
package bootstrap

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/oauth2"

	"holdfast/internal/directory/document"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

const (
	maxAnswer = 16 << 20 // Bytes.
	// longestRetry is in seconds. A longer wait is a lock-out, which the user must be told of.
	longestRetry = 5
)

// Config describes a handset.
type Config struct {
	URL       string // That of the handsets' port.
	Transport http.RoundTripper
	Device    string // Its +sip.instance.
	// These two are by default those that a system admits by default.
	ClientID, RedirectURI string
	// Waiting, which may be nil, is told why the server has put a request off. It is told once for each request.
	Waiting func(refusal error)
}

// Initial is what a handset needs of its initial configuration.
type Initial struct {
	Domain        string `xml:"domain,attr"`
	Authorization string `xml:"on-network>App-Server-Info>idms-auth-endpoint"`
	Token         string `xml:"on-network>App-Server-Info>idms-token-endpoint"`
	GroupRoot     string `xml:"on-network>GMS-XCAP-root-URI"`
	ConfigRoot    string `xml:"on-network>CMS-XCAP-root-URI"`
	Service       string `xml:"on-network>anyExt>MCPTT-Service-Details>Server-URI"`
}

// Handset is the part of a radio that logs in and keeps its documents.
type Handset struct {
	Initial
	cfg    Config
	client *http.Client
	oauth  oauth2.Config

	mu      sync.Mutex
	token   *oauth2.Token
	etags   map[string]string // By path.
	profile Profile

	subscriptions
}

// Open fetches the initial configuration.
func Open(ctx context.Context, cfg Config) (*Handset, error) {
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	h := &Handset{cfg: cfg, client: &http.Client{Transport: cfg.Transport, CheckRedirect: stay}, etags: map[string]string{}}
	path := document.PathOf(document.InitialConfiguration, "sip:"+cfg.Device)
	res, err := h.exchange(ctx, strings.TrimRight(cfg.URL, "/")+document.Root+path, nil, nil)
	if err == nil {
		err = res.decode(&h.Initial)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot fetch the initial configuration: %w", err)
	}
	usual := model.DefaultHandsetSettings.Clients[0]
	h.oauth = oauth2.Config{
		ClientID: cmp.Or(cfg.ClientID, usual.Id), RedirectURL: cmp.Or(cfg.RedirectURI, usual.RedirectUris[0]), Scopes: scopes,
		Endpoint: oauth2.Endpoint{AuthURL: h.Authorization, TokenURL: h.Token, AuthStyle: oauth2.AuthStyleInParams},
	}
	return h, nil
}

// answer is a response that has been read.
type answer struct {
	status  int
	header  http.Header
	url     *url.URL
	content []byte
}

// exchange makes a GET, or with a form a POST. It waits and asks again for as long as the server says that it is busy.
func (h *Handset) exchange(ctx context.Context, address string, header http.Header, form url.Values) (answer, error) {
	var putOff answer
	for {
		res, err := h.exchangeOnce(ctx, address, header, form)
		if err != nil && ctx.Err() != nil && putOff.status != 0 { // The server's last word says more than that the wait has ended.
			return putOff, nil
		}
		seconds, _ := strconv.Atoi(res.header.Get("Retry-After")) // Without it, there is nothing to wait for.
		isBusy := res.status == http.StatusServiceUnavailable || res.status == http.StatusTooManyRequests
		if err != nil || !isBusy || seconds < 1 || seconds > longestRetry {
			return res, err
		}
		if putOff.status == 0 && h.cfg.Waiting != nil {
			h.cfg.Waiting(res.refusal())
		}
		putOff = res
		if wake.Sleep(ctx, time.Duration(seconds)*time.Second) != nil {
			return putOff, nil
		}
	}
}

func (h *Handset) exchangeOnce(ctx context.Context, address string, header http.Header, form url.Values) (answer, error) {
	method := http.MethodGet
	if form != nil {
		method, header = http.MethodPost, http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}
	}
	req, err := http.NewRequestWithContext(ctx, method, address, strings.NewReader(form.Encode()))
	if err != nil {
		return answer{}, err
	}
	maps.Copy(req.Header, header)
	res, err := h.client.Do(req)
	if err != nil {
		return answer{}, err
	}
	defer res.Body.Close()
	content, err := io.ReadAll(io.LimitReader(res.Body, maxAnswer))
	return answer{res.StatusCode, res.Header, req.URL, content}, err
}

// refusal has the server's words, if those are plain text.
func (a answer) refusal() error {
	text := fmt.Sprint(a.status, " ", http.StatusText(a.status))
	if strings.HasPrefix(a.header.Get("Content-Type"), "text/plain") {
		text += fmt.Sprintf(": %.300s", strings.TrimSpace(string(a.content)))
	}
	return errors.New(text)
}

func (a answer) decode(into any) error {
	if a.status != http.StatusOK {
		return a.refusal()
	}
	return xml.Unmarshal(a.content, into)
}
