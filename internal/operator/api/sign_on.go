package api

import (
	"context"
	"errors"
	"fmt"
	"time"

	"holdfast/internal/model"
)

// signedOn returns the person whose browser was given this text by package signon.
func (s server) signedOn(ctx context.Context, text string) (Token, error) {
	ctx, cancel := context.WithTimeout(ctx, tokenSyncTimeout)
	defer cancel()
	d, _ := s.Directory(ctx) // See tokenSyncTimeout.
	t := d.Token(model.TokenNameOfSignOn(text))
	signOn := t.SignOnOf(text)
	switch {
	case signOn == nil:
		return Token{}, errors.New("the sign-on has ended, or has been revoked")
	case signOn.Expires <= time.Now().UnixMilli():
		return Token{}, fmt.Errorf("the sign-on expired at %s", timeOf(signOn.Expires).Format(time.RFC3339))
	}
	bearer := describeToken(t)
	bearer.Expires = timeOf(signOn.Expires)
	return bearer, nil
}

// countNamed leaves out the people who have signed on, who have a limit of their own.
func countNamed(tokens []*model.Token) (n int) {
	for _, t := range tokens {
		if len(t.SignOns) == 0 {
			n++
		}
	}
	return n
}
