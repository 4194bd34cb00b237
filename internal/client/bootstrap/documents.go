package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"holdfast/internal/client/radio"
	"holdfast/internal/codec/body"
	"holdfast/internal/directory/document"
	"holdfast/internal/model"
	"holdfast/internal/platform/wake"
)

// retryDelay is between attempts to fetch a document that has changed.
const retryDelay = time.Second

// Profile is what a handset needs of its user's profile.
type Profile struct {
	Groups       []string `xml:"OnNetwork>MCPTTGroupInfo>entry>uri-entry"`
	Affiliations []string `xml:"OnNetwork>ImplicitAffiliations>entry>uri-entry"`
	Emergency    struct {
		How   string `xml:"entry-info,attr"`
		Group string `xml:"uri-entry"`
	} `xml:"Common>MCPTT-group-call>EmergencyCall>MCPTTGroupInitiation>entry"`
}

// Profile returns the last that was fetched.
func (h *Handset) Profile() Profile {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.profile
}

type subscriptions struct{ configuration, groups *watch }

// watch is a subscription, and what it takes to make it again.
type watch struct {
	radio *radio.Radio
	paths []string
	*radio.Subscription
}

// Start authorises the service on a registered radio, subscribes to the documents, and fetches them.
func (h *Handset) Start(ctx context.Context, r *radio.Radio) error {
	token, err := h.AccessToken(ctx, false)
	if err != nil {
		return err
	}
	if err := whenNotCongested(ctx, func() error { return r.Authorise(ctx, token) }); err != nil {
		return fmt.Errorf("cannot authorise the service: %w", err)
	}
	h.configuration = &watch{radio: r, paths: []string{
		document.PathOf(document.UEConfiguration, r.User()), document.PathOf(document.UserProfile, r.User()),
		document.PathOf(document.ServiceConfiguration, ""),
	}}
	// The folder stands for all the user's groups, also those that it is given later.
	h.groups = &watch{radio: r, paths: []string{document.PathOf(document.Group, "")}}
	for _, w := range []*watch{h.configuration, h.groups} {
		if err := h.subscribe(ctx, w); err != nil {
			return err
		}
		changes, err := w.next(ctx)
		for i := 0; err == nil && i < len(changes); i++ {
			_, err = h.fetch(ctx, changes[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// whenNotCongested sends a request again for as long as its refusal says when to (TS 24.379 10.1.1.3.1.1).
func whenNotCongested(ctx context.Context, send func() error) error {
	for {
		err := send()
		refusal, isRefusal := errors.AsType[*radio.Refusal](err)
		if !isRefusal || refusal.Status < 500 {
			return err
		}
		wait, unsaid := time.ParseDuration(refusal.Header("Retry-After") + "s")
		if unsaid != nil || wake.Sleep(ctx, wait) != nil {
			return err
		}
	}
}

// WatchAffiliations subscribes to the user's affiliations, as a handset does before it publishes any (TS 24.379 9.2.1.3).
func WatchAffiliations(ctx context.Context, r *radio.Radio) error {
	return whenNotCongested(ctx, func() error {
		_, err := r.WatchAffiliations(ctx)
		return err
	})
}

// Affiliate is the last step of a start.
func Affiliate(ctx context.Context, r *radio.Radio, groups ...string) error {
	if err := WatchAffiliations(ctx, r); err != nil {
		return err
	}
	return whenNotCongested(ctx, func() error { return r.Affiliate(ctx, groups...) })
}

func (h *Handset) subscribe(ctx context.Context, w *watch) error {
	token, err := h.AccessToken(ctx, false)
	if err != nil {
		return err
	}
	err = whenNotCongested(ctx, func() (err error) {
		w.Subscription, err = w.radio.WatchDocuments(ctx, token, w.paths...)
		return err
	})
	if err != nil {
		return fmt.Errorf("cannot subscribe to the documents: %w", err)
	}
	return nil
}

func (w *watch) next(ctx context.Context) ([]*model.DocumentChange, error) {
	notification, err := w.Notifications.Next(ctx)
	if err != nil {
		return nil, err
	}
	_, changes, err := body.ReadXCAPDiff(notification.Body)
	return changes, err
}

// fetch reports false if the handset has that version already.
func (h *Handset) fetch(ctx context.Context, change *model.DocumentChange) (isNews bool, _ error) {
	h.mu.Lock()
	held := h.etags[change.Path]
	h.mu.Unlock()
	if held == change.Etag {
		return false, nil
	}
	kind, res := document.ParsePath(change.Path).Kind, answer{status: http.StatusNotFound}
	var err error
	if change.Etag != "" {
		res, err = h.get(ctx, kind, change.Path)
	}
	var profile Profile
	switch {
	case err != nil:
	case res.status == http.StatusNotFound, res.status == http.StatusForbidden && kind == document.Group: // It has gone since.
	case res.status != http.StatusOK:
		err = res.refusal()
	case kind == document.UserProfile:
		err = res.decode(&profile)
	}
	if err != nil {
		return false, fmt.Errorf("cannot fetch %s: %w", change.Path, err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.etags[change.Path] = strings.Trim(res.header.Get("ETag"), `"`)
	if kind == document.UserProfile {
		h.profile = profile
	}
	return true, nil
}

// get renews a token that is refused before its time, as when its key has been revoked.
func (h *Handset) get(ctx context.Context, kind document.Kind, path string) (res answer, _ error) {
	root := h.ConfigRoot
	if kind == document.Group {
		root = h.GroupRoot
	}
	for _, renew := range []bool{false, true} {
		token, err := h.AccessToken(ctx, renew)
		if err != nil {
			return res, err
		}
		res, err = h.exchange(ctx, root+path, http.Header{"Authorization": {"Bearer " + token}}, nil)
		if err != nil || res.status != http.StatusUnauthorized {
			return res, err
		}
	}
	return res, nil
}

// Follow fetches each document that changes, until ctx or the login ends. report is called from several goroutines,
// after each change has been fetched, or with the first of a run of failures.
func (h *Handset) Follow(ctx context.Context, report func(*model.DocumentChange, error)) error {
	following, ctx := errgroup.WithContext(ctx)
	for _, w := range []*watch{h.configuration, h.groups} {
		following.Go(func() error { return h.follow(ctx, w, report) })
	}
	return following.Wait()
}

func (h *Handset) follow(ctx context.Context, w *watch, report func(*model.DocumentChange, error)) error {
	for {
		changes, err := w.next(ctx)
		if errors.Is(err, radio.ErrTerminated) { // RFC 6665 4.1.3. If the login has ended, this is refused, and says so.
			err = h.subscribe(ctx, w)
		}
		if err != nil {
			return err
		}
		for _, change := range changes {
			isNews, err := h.fetch(ctx, change)
			if err != nil {
				report(change, err)
			}
			for err != nil && wake.Sleep(ctx, retryDelay) == nil {
				isNews, err = h.fetch(ctx, change)
			}
			if isNews {
				report(change, nil)
			}
		}
	}
}

// DefaultGroup returns the group that a handset selects by itself, or "".
func (p Profile) DefaultGroup() string {
	return slices.Concat(p.Affiliations, p.Groups, []string{""})[0]
}

// EmergencyGroup returns the group that the emergency button calls, while a group is selected.
func (p Profile) EmergencyGroup(selected string) string {
	if p.Emergency.How == "DedicatedGroup" {
		return p.Emergency.Group
	}
	return selected
}
