package bootstrap

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"golang.org/x/net/html"
	"golang.org/x/oauth2"
)

var scopes = []string{"openid", "3gpp:mc:ptt_service", "3gpp:mc:ptt_config_management_service", "3gpp:mc:ptt_group_management_service"}

// LogIn gets the user's tokens (TS 24.482 6.2.1).
func (h *Handset) LogIn(ctx context.Context, user, password string) error {
	verifier := oauth2.GenerateVerifier()
	code, err := h.authorize(ctx, verifier, url.Values{"user": {user}, "password": {password}})
	if err != nil {
		return fmt.Errorf("cannot log in: %w", err)
	}
	token, err := h.oauth.Exchange(context.WithValue(ctx, oauth2.HTTPClient, h.client), code, oauth2.VerifierOption(verifier))
	if err != nil {
		return fmt.Errorf("cannot get the tokens: %w", err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.token = token
	return nil
}

// authorize returns the code.
func (h *Handset) authorize(ctx context.Context, verifier string, credentials url.Values) (string, error) {
	state := rand.Text()
	address := h.oauth.AuthCodeURL(state, oauth2.S256ChallengeOption(verifier), oauth2.SetAuthURLParam("acr_values", "3gpp:acr:password"))
	res, err := h.exchange(ctx, address, nil, nil)
	if err == nil && res.status == http.StatusOK {
		res, err = h.submit(ctx, res, credentials)
	}
	switch {
	case err != nil:
		return "", err
	case res.status == http.StatusForbidden || res.status == http.StatusOK:
		return "", errors.New("the user or the login's password is wrong, or the user is disabled")
	case res.status != http.StatusFound && res.status != http.StatusSeeOther:
		return "", res.refusal()
	}
	target, err := url.Parse(res.header.Get("Location"))
	if err != nil {
		return "", err
	}
	switch result := target.Query(); {
	case result.Get("state") != state:
		return "", errors.New("the answer is to another request")
	case result.Has("error"):
		return "", fmt.Errorf("%s: %s", result.Get("error"), result.Get("error_description"))
	default:
		return result.Get("code"), nil
	}
}

// submit fills in the first form of a page.
func (h *Handset) submit(ctx context.Context, page answer, credentials url.Values) (answer, error) {
	tokens := html.NewTokenizer(bytes.NewReader(page.content))
	for tokens.Next() != html.ErrorToken {
		tag := tokens.Token()
		for _, attribute := range tag.Attr {
			if tag.Data != "form" || attribute.Key != "action" {
				continue
			}
			action, err := page.url.Parse(attribute.Val)
			if err != nil {
				return answer{}, err
			}
			return h.exchange(ctx, action.String(), nil, credentials)
		}
	}
	return answer{}, errors.New("the login page has no form")
}

// AccessToken returns one that has not expired. With renew it gets a new one in any case.
func (h *Handset) AccessToken(ctx context.Context, renew bool) (string, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	held := h.token
	if renew {
		held = &oauth2.Token{RefreshToken: held.RefreshToken}
	}
	token, err := h.oauth.TokenSource(context.WithValue(ctx, oauth2.HTTPClient, h.client), held).Token()
	if err != nil {
		return "", fmt.Errorf("cannot renew the access token: %w", err)
	}
	h.token = token
	return token.AccessToken, nil
}
