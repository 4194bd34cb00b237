package api

import (
	_ "embed" // For the OpenAPI file.
	"fmt"
	"net/http"
	"slices"
	"strings"

	"holdfast/internal/directory"
	"holdfast/internal/model"
	"holdfast/internal/operator/provision"
)

//go:embed openapi.yaml
var openAPI []byte

type access int

const (
	anyone access = iota
	reader        // Any role.
	// An admin may use the routes of these three too.
	dispatcher
	auditor
	provisioner
	admin
	// listener is apart from the roles: an admin need not be one, and a reader may be.
	listener
)

type endpoint struct {
	pattern    string
	parameters string // Those of the query, with spaces between.
	needs      access
	serve      http.HandlerFunc
}

// endpoints is all that openapi.yaml describes.
func (s server) endpoints(metrics http.Handler) []endpoint {
	return slices.Concat([]endpoint{
		{"GET /healthz", "", anyone, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }},
		{"GET /readyz", "", anyone, s.ready},
		{"GET /metrics", "", anyone, metrics.ServeHTTP},
		{"GET /openapi.yaml", "", anyone, serveOpenAPI},

		{"GET /v1/cluster", "", reader, func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, s.Cluster()) }},
		{"GET /v1/warnings", "", reader, s.warnings},
		{"GET /v1/replicas", "", reader, s.replicas},
		{"POST /v1/nodes/{name}/drain", "", admin, s.changeNode(draining(true))},
		{"POST /v1/nodes/{name}/undrain", "", admin, s.changeNode(draining(false))},
		{"DELETE /v1/nodes/{name}", "", admin, s.changeNode(Source.Remove)},
		{"GET /v1/backup", "", admin, s.backup},
		{"GET /v1/backup/audit", "", auditor, s.backupAudit},
		{"POST /v1/restore", "dry_run", admin, s.restore},

		{"GET /v1/sessions", "partial", reader, s.sessions},
		{"GET /v1/sessions/{id}", "", reader, s.session},
		{"GET /v1/emergencies", "partial", reader, s.emergencies},
		{"GET /v1/audit", "user group from to kind format local", reader, s.audit},
		{"GET /v1/events", "user group kind from after follow", reader, s.events},
		{"GET /v1/locations", "limit", reader, s.locations},
		{"GET /v1/aliases/{id}/route", "at caller activated_only", reader, s.route},
		{"GET /v1/users/{id}/refusals", "from limit", reader, s.refusals},
		{"GET /v1/users/{id}/handset", "", reader, s.handset},
		{"GET /v1/users/{id}/trace", "", auditor, s.trace},
		{"DELETE /v1/sessions/{id}", "", dispatcher, s.orderHandler("there is no such call", sessionOrder(model.Order_END_CALL))},
		{"DELETE /v1/sessions/{id}/emergency", "revision", dispatcher,
			s.orderHandler("there is no such call in an emergency", sessionOrder(model.Order_CANCEL_EMERGENCY))},
		{"DELETE /v1/groups/{id}/emergency", "revision", dispatcher,
			s.orderHandler("there is no such group in an emergency", s.groupOrder(model.Order_CANCEL_EMERGENCY))},
		{"DELETE /v1/groups/{id}/alerts", "revision", dispatcher,
			s.orderHandler("there is no such group with an alert", s.groupOrder(model.Order_CANCEL_ALERTS))},
		{"POST /v1/sessions/{id}/acknowledgement", "revision user", dispatcher,
			s.orderHandler("there is no such call in an emergency", sessionOrder(model.Order_ACKNOWLEDGE))},
		{"POST /v1/groups/{id}/acknowledgement", "revision user", dispatcher,
			s.orderHandler("there is no such group with an emergency or an alert", s.groupOrder(model.Order_ACKNOWLEDGE))},

		{"POST /v1/messages", "", dispatcher, s.sendMessage},
		{"POST /v1/remote-requests", "", dispatcher, s.askRemotely},
		{"PUT /v1/groups/{id}/affiliated/{user}", "", dispatcher, s.affiliate},
		{"DELETE /v1/groups/{id}/affiliated/{user}", "", dispatcher, s.affiliate},
		{"DELETE /v1/sessions/{id}/floor", "", dispatcher, s.revokeFloor},

		{"GET /v1/adhoc", "", reader, s.adHocGroups},
		{"POST /v1/adhoc/calls", "dry_run", dispatcher, s.startAdHoc("INVITE")},
		{"POST /v1/adhoc/alerts", "dry_run", dispatcher, s.startAdHoc("MESSAGE")},
		{"POST /v1/adhoc/{id}/members", "", dispatcher, s.changeAdHoc},
		{"GET /v1/regroups", "", reader, s.regroups},
		{"POST /v1/regroups", "", dispatcher, s.createRegroup},
		{"DELETE /v1/regroups/{id}", "", dispatcher, s.removeRegroup},

		{"GET /v1/recordings", "group user from to emergency limit before", reader, s.recordings},
		{"GET /v1/recordings/{id}", "", reader, s.withRecording(s.recording)},
		{"GET /v1/recordings/{id}/audio", "", listener, s.withRecording(s.audio)},
		{"GET /v1/recordings/{id}/packets", "", listener, s.withRecording(s.packets)},
		{"GET /v1/inquiry", "group user from to", listener, s.inquiry},
		{"GET /v1/holds", "", reader, s.holds},
		{"PUT /v1/holds/{name}", "", auditor, s.putHold},
		{"DELETE /v1/holds/{name}", "", auditor, s.releaseHold},

		{"POST /v1/apply", "dry_run prune in_parts progress name", provisioner, s.apply},
		{"GET /v1/export", "", admin, s.export},
		{"POST /v1/import/users", "dry_run in_parts progress name", provisioner, s.importUsers},
		{"PUT /v1/groups/{id}/members/{user}", "dry_run", provisioner, s.membership},
		{"DELETE /v1/groups/{id}/members/{user}", "dry_run", provisioner, s.membership},

		{"GET /v1/whoami", "", reader, func(w http.ResponseWriter, r *http.Request) { reply(w, http.StatusOK, bearerOf(r)) }},
		{"GET /v1/tokens", "", admin, s.tokens},
		{"POST /v1/tokens", "", admin, s.createToken},
		{"DELETE /v1/tokens/{name}", "", admin, s.revokeToken},
		{"GET /v1/signing-keys", "", admin, s.signingKeys},
		{"POST /v1/signing-keys", "", admin, s.rotateSigningKey(directory.RetireOthers)},
		{"DELETE /v1/signing-keys", "", admin, s.rotateSigningKey(directory.RevokeOthers)},
	},
		collection{s, provision.Users, s.listUsers, s.userState, userStateKeys}.endpoints(),
		collection{s, provision.Groups, listGroups, s.groupState, groupStateKeys}.endpoints(),
		collection{s, provision.Aliases, listAliases, s.aliasState, aliasStateKeys}.endpoints(),
		collection{s, provision.Partners, listPartners, nil, nil}.endpoints(),
		collection{s, provision.Gateways, listGateways, nil, nil}.endpoints(),
		collection{s, provision.Webhooks, listWebhooks, nil, nil}.endpoints(),
		collection{s, provision.Recorders, listRecorders, nil, nil}.endpoints())
}

// New returns the handler of all routes, and of the console's page. rootTokens are those that derive from the cluster's secret.
func New(source Source, rootTokens []string, metrics, page http.Handler) http.Handler {
	s, routes, v1 := server{scopedSource{source}, rootTokens}, http.NewServeMux(), http.NewServeMux()
	for _, e := range s.endpoints(metrics) {
		checked := s.confined(e.pattern, allowParameters(strings.Fields(e.parameters), e.serve))
		switch e.needs {
		case anyone: // Probes and scrapers add parameters of their own.
			routes.Handle(e.pattern, e.serve)
		case reader:
			v1.Handle(e.pattern, checked)
		case dispatcher, auditor, provisioner, admin:
			v1.Handle(e.pattern, needsRole(roleFor[e.needs], checked))
		case listener:
			v1.Handle(e.pattern, s.listenersOnly(checked))
		}
	}
	v1.Handle("/v1/", noRoute(v1))
	routes.Handle("/v1/", allowCORS(s.authorised(v1)))
	routes.Handle("GET /{$}", page)
	routes.Handle("GET /console/", page)
	routes.Handle("POST /console/sign-on/", page)
	return routes
}

var methods = []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}

// noRoute gives the mux's own 404 and 405, in JSON like every other error.
func noRoute(v1 *http.ServeMux) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		allowed := slices.DeleteFunc(slices.Clone(methods), func(method string) bool {
			_, pattern := v1.Handler(&http.Request{Method: method, URL: r.URL})
			return !strings.HasPrefix(pattern, method)
		})
		if len(allowed) == 0 {
			fail(w, http.StatusNotFound, "there is no such route: /openapi.yaml lists them")
			return
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		fail(w, http.StatusMethodNotAllowed, "this route takes "+orList(allowed))
	}
}

func serveOpenAPI(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/yaml")
	_, _ = w.Write(openAPI) // It fails only if the client has gone.
}

// allowCORS lets the console that one node served turn to another. No cookie is ever
// read, so a page without a token gains nothing by it.
func allowCORS(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Expose-Headers", "Date") // The console tells ages by it.
		w.Header().Set("Cache-Control", "no-store")
		if r.Method != http.MethodOptions {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Access-Control-Allow-Methods", strings.Join(methods, ", "))
		w.Header().Set("Access-Control-Allow-Headers", "Authorization, Content-Type, Last-Event-ID")
		w.Header().Set("Access-Control-Max-Age", "7200")
		w.WriteHeader(http.StatusNoContent)
	})
}
