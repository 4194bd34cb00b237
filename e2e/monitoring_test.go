package e2e

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type rule struct {
	Alert  string `yaml:"alert,omitempty"`
	Record string `yaml:"record,omitempty"`
	Expr   string `yaml:"expr"`
}

type ruleGroup struct {
	Name  string `yaml:"name"`
	Rules []rule `yaml:"rules"`
}

func alertRules(t *testing.T) []rule {
	var file struct{ Groups []ruleGroup }
	require.NoError(t, yaml.Unmarshal([]byte(readText(t, inCheckout("deploy/monitoring/alerts.yml"))), &file))
	require.Len(t, file.Groups, 1)
	return file.Groups[0].Rules
}

// dashboardRules returns the dashboard's queries, as Grafana would send them.
func dashboardRules(t *testing.T) (rules []rule) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	require.NoError(t, json.Unmarshal([]byte(readText(t, inCheckout("deploy/monitoring/dashboard.json"))), &dashboard))
	variables := strings.NewReplacer("$job", "holdfast", "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules = append(rules, rule{Record: "panel", Expr: variables.Replace(target.Expr)})
		}
	}
	require.NotEmpty(t, rules)
	return rules
}

func TestEachAlertFiresInItsTestAndIsInTheManual(t *testing.T) {
	promtool, sh := tool(t, "promtool"), shell{t: t, dir: inCheckout("deploy/monitoring")}
	sh.run(promtool, "check", "config", "prometheus.yml")
	sh.run(promtool, "test", "rules", "alerts_test.yml")
	tests, manual := readText(t, sh.dir, "alerts_test.yml"), readText(t, inCheckout("docs/monitoring.md"))
	for _, r := range alertRules(t) {
		assert.Regexp(t, `alertname="`+r.Alert+`".*\n +exp_samples: \[\{`, tests)
		assert.True(t, strings.Contains(manual, "`"+r.Alert+"`"), "the manual lacks %s", r.Alert)
	}
}

var (
	selectorPattern = regexp.MustCompile(`\b((?:holdfast|process|go)_\w+)(?:\{([^}]*)\})?`)
	matcherPattern  = regexp.MustCompile(`(\w+)=~?"([^"]*)"`)
	groupingPattern = regexp.MustCompile(`by \(([^)]*)\)`)
)

func TestAlertsAndDashboardAskOnlyForWhatANodeExports(t *testing.T) {
	promtool := tool(t, "promtool")
	tc, _ := startPartners(t, 1, withPhoneCalls)
	n := tc.Nodes[0]
	talkInTurn(tc.joinAtEachNode()...)
	tc.awaitCount(n, 1, "holdfast_partner_addresses_up")
	page, err := n.Get(tc.ctx, "/metrics", "")
	tc.must(err)
	assert.NotRegexp(t, `sip:|127\.`, string(page), "no label names a user, a group or an address")

	// A gateway's gauge is the one exception. It and those of a webhook or a recorder are exported only once there is one.
	gateway := "udp://" + tc.gatewayAt(closedPort).String()
	tc.answer(n, 200, "PUT /v1/gateways/pstn", jsonOf(map[string]any{"addresses": []string{gateway}, "prefixes": "+1555"}))
	tc.answer(n, 200, "PUT /v1/webhooks/cad", jsonOf(map[string]any{"url": "http://" + gateway[len("udp://"):], "secret": webhookSecret}))
	tc.answer(n, 200, "PUT /v1/recorders/main", jsonOf(map[string]any{"addresses": "tcp://" + gateway[len("udp://"):]}))
	tc.eventually(func() error {
		page, err = n.Get(tc.ctx, "/metrics", "")
		return errors.Join(err, mentions(string(page), gateway, "holdfast_webhook_requests_total", "holdfast_recorder_gaps_total"))
	})
	assert.Empty(t, shell{t: t, input: string(page)}.run(promtool, "check", "metrics"))

	panels, file := dashboardRules(t), filepath.Join(t.TempDir(), "panels.yml")
	text, err := yaml.Marshal(map[string][]ruleGroup{"groups": {{"panels", panels}}})
	tc.must(err)
	tc.must(os.WriteFile(file, text, 0o600))
	shell{t: t}.run(promtool, "check", "rules", "--lint=none", file)

	exports := func(name, label string) bool {
		return regexp.MustCompile(`(?m)^` + name + `\b.*` + label).Match(page)
	}
	ofPrometheus := func(label string) bool { return slices.Contains([]string{"job", "instance"}, label) }
	for _, r := range slices.Concat(panels, alertRules(t)) {
		for _, selector := range selectorPattern.FindAllStringSubmatch(r.Expr, -1) {
			name := selector[1]
			assert.True(t, exports(name, ""), "no %s for %s", name, r.Expr)
			for _, matcher := range matcherPattern.FindAllStringSubmatch(selector[2], -1) {
				for value := range strings.SplitSeq(matcher[2], "|") {
					assert.True(t, ofPrometheus(matcher[1]) || exports(name, `\b`+matcher[1]+`="`+value+`"`), "no %s in %s", value, r.Expr)
				}
			}
			for _, grouping := range groupingPattern.FindAllStringSubmatch(r.Expr, -1) {
				for label := range strings.SplitSeq(grouping[1], ", ") {
					assert.True(t, ofPrometheus(label) || exports(name, `\b`+label+`=`), "no %s in %s", label, r.Expr)
				}
			}
		}
	}

	manual := readText(t, inCheckout("docs/monitoring.md"))
	for _, family := range regexp.MustCompile(`# TYPE holdfast_(\w+)`).FindAllStringSubmatch(string(page), -1) {
		assert.True(t, strings.Contains(manual, "`"+family[1]+"`"), "the manual lacks %s", family[1])
	}
}
