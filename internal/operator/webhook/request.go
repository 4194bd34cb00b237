package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"holdfast/internal/model"
	"holdfast/internal/operator/audit"
	"holdfast/internal/operator/feed"
)

const (
	requestTimeout = 10 * time.Second
	// maxAnswer is how much of an answer is read, so that its connection can be used again.
	maxAnswer = 64 << 10
)

// batch is the body of one request.
type batch struct {
	Events []json.RawMessage `json:"events"`
	Missed uint64            `json:"missed,omitempty"`

	size   int
	oldest time.Time
}

func (b *batch) add(e audit.Entry) {
	if len(b.Events) == 0 {
		b.oldest = e.At
	}
	text, _ := json.Marshal(e) // An Entry has nothing that JSON cannot hold.
	b.Events = append(b.Events, text)
	b.size += len(text)
}

// encode gives an ID that is the same only for the same events. The cursor tells apart two requests that have only a gap.
func (b *batch) encode(after feed.Cursor) (id string, body []byte) {
	if b.Events == nil {
		b.Events = []json.RawMessage{}
	}
	body, _ = json.Marshal(b) // Its parts are JSON already.
	digest := sha256.Sum256(append([]byte(after.String()), body...))
	return "msg_" + hex.EncodeToString(digest[:16]), body
}

type receiver struct {
	url    string
	key    []byte
	client *http.Client
}

func newReceiver(w *model.Webhook) *receiver {
	transport := &http.Transport{TLSClientConfig: &tls.Config{}, MaxResponseHeaderBytes: maxAnswer, IdleConnTimeout: time.Minute}
	if len(w.Ca) > 0 {
		transport.TLSClientConfig.RootCAs = x509.NewCertPool()
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(w.Ca)
	}
	// A redirect would let the receiver aim the node at any host that the node can reach.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &receiver{w.Url, w.SigningKey(), &http.Client{Transport: transport, Timeout: requestTimeout, CheckRedirect: stay}}
}

func (r *receiver) post(ctx context.Context, id string, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, r.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "holdfast")
	req.Header.Set("Webhook-Id", id)
	req.Header.Set("Webhook-Timestamp", timestamp)
	req.Header.Set("Webhook-Signature", sign(r.key, id, timestamp, body))
	res, err := r.client.Do(req)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err // Without the URL, whose query may hold a secret.
	}
	defer res.Body.Close()
	_, _ = io.CopyN(io.Discard, res.Body, maxAnswer) // Only the status counts.
	switch res.StatusCode / 100 {
	case 2:
		return nil
	case 3:
		return fmt.Errorf("it answered %d, and no redirect is followed", res.StatusCode)
	}
	return fmt.Errorf("it answered %d", res.StatusCode)
}

// sign follows the scheme of Standard Webhooks.
func sign(key []byte, id, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(id + "." + timestamp + "."))
	mac.Write(body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}
