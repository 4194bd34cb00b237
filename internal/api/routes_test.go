package api

import (
	"net/http"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/stretchr/testify/require"
)

// The end-to-end tests hold each route's answers to the file.
func TestTheOpenAPIFileHasJustTheRoutesThatAreServed(t *testing.T) {
	spec, err := openapi3.NewLoader().LoadFromData(openAPI)
	require.NoError(t, err)
	require.NoError(t, spec.Validate(t.Context()))
	described, served := map[string]access{}, map[string]access{}
	for path, item := range spec.Paths.Map() {
		for method, operation := range item.Operations() {
			needs := reader
			if operation.Security != nil {
				needs = anyone
			} else if operation.Extensions["x-admin"] == true {
				needs = admin
			}
			described[method+" "+path] = needs
		}
	}
	for _, e := range (server{}).endpoints(http.NotFoundHandler()) {
		served[e.pattern] = e.needs
	}
	require.Equal(t, served, described)
}
