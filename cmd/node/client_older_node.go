package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"holdfast/internal/operator/api"
)

type olderNodeError struct{ node, lacking string }

func (e olderNodeError) Error() string {
	return fmt.Sprintf("the node %s runs an older release than this command, and lacks %s: upgrade it, or name an upgraded node with --server",
		e.node, e.lacking)
}

// explainOlderNode rewords the refusal of a route or a parameter that a node lacks because it is of the first release.
func (c *apiClient) explainOlderNode(ctx context.Context, method, path string, err error) error {
	refusal, isRefusal := errors.AsType[refusalError](err)
	if !isRefusal {
		return err
	}
	lacking := whatIsLacking(refusal, method, path)
	if lacking == "" {
		return err
	}
	// An empty argument, or a path in --server, gets the same refusal from any node. Only the first release reports no version.
	var cluster api.Cluster
	asking := c.send(ctx, http.MethodGet, "/v1/cluster", nil, decodeInto(&cluster))
	if asking != nil || cluster.Version != 0 {
		return err
	}
	return refusalError{olderNodeError{cluster.Self, lacking}, refusal.status}
}

// whatIsLacking goes by the words of the first release, which has no codes for its errors. It returns "" for any other refusal.
func whatIsLacking(refusal refusalError, method, path string) string {
	route, _, _ := strings.Cut(path, "?")
	cause := refusal.Error()
	subject, _, isUnknown := strings.Cut(cause, " is unknown;")
	switch {
	case refusal.status == http.StatusMethodNotAllowed, strings.HasPrefix(cause, "there is no such route"):
		return "the route " + method + " " + route
	case isUnknown && strings.HasPrefix(subject, "the parameter "):
		return subject + " of " + method + " " + route
	}
	return ""
}
