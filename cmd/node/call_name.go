package main

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"holdfast/internal/codec/uri"
	"holdfast/internal/operator/api"
)

// pathOfCall returns the route of a call, which is named as 'holdfast sessions' lists it, or by its group.
func (c *apiClient) pathOfCall(ctx context.Context, name string) (string, error) {
	if api.SessionNamed(name) != 0 {
		return "/v1/sessions/" + url.PathEscape(name), nil
	}
	var cluster api.Cluster
	if err := c.get(ctx, "/v1/cluster", &cluster); err != nil {
		return "", err
	}
	group, err := uri.Within(cluster.Domain, name)
	if err != nil {
		return "", errNeitherCallNorGroup(name)
	}
	var list sessionList
	found, incomplete := c.gather(ctx, "/v1/sessions", &list)
	if !found {
		return "", incomplete
	}
	var calls []string
	for _, s := range list.Sessions {
		if s.Group == group && !s.Stale {
			calls = append(calls, callName(s.Identity))
		}
	}
	slices.Sort(calls)
	switch {
	case len(calls) == 1:
		return "/v1/sessions/" + calls[0], nil
	case len(calls) > 1:
		return "", fmt.Errorf("%s has %d calls, so name one of them: %s", group, len(calls), strings.Join(calls, " "))
	case incomplete != nil:
		return "", fmt.Errorf("no call of %s is known here: %w", group, incomplete)
	}
	return "", c.whyNoCall(ctx, name)
}

func (c *apiClient) whyNoCall(ctx context.Context, name string) error {
	var g groupReport
	switch err := c.get(ctx, "/v1/groups/"+url.PathEscape(name), &g); {
	case isRefusedWith(err, http.StatusNotFound):
		return errNeitherCallNorGroup(name)
	case err != nil:
		return err
	case g.Regroup != "":
		return fmt.Errorf("the group %s has no call of its own: it is patched into %s, so name that", g.ID, g.Regroup)
	}
	return fmt.Errorf("the group %s has no call", g.ID)
}

func errNeitherCallNorGroup(name string) error {
	return fmt.Errorf("there is no such call, and %q is no provisioned group: 'holdfast sessions' lists the calls", name)
}
