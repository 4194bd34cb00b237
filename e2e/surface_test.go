package e2e

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/goccy/go-yaml"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A program written against a release must keep working with every later one. The surface is all that
// such a program can rely on, one fact a line. Each release has a file of its surface, which never changes.

var release = flag.String("release", "", "write the surface of this checkout to testdata/surface-`NAME`.txt")

func TestNothingThatWasReleasedIsLost(t *testing.T) {
	// Listing the Go API can compile much, so it comes before the cluster's deadline starts.
	static := slices.Concat(goSurface(t, inCheckout()), commandSurface(t, "holdfast"))
	tc, _ := startPartners(t, 1)
	surface := slices.Concat(static, routeSurface(tc), provisioningSurface(tc), metricSurface(tc))
	slices.Sort(surface)
	surface = slices.Compact(surface)
	if *release != "" {
		tc.must(os.WriteFile("testdata/surface-"+*release+".txt", []byte(strings.Join(surface, "\n")+"\n"), 0o600))
	}

	releases, err := filepath.Glob("testdata/surface-*.txt")
	tc.must(err)
	require.NotEmpty(t, releases)
	for _, file := range releases {
		released := strings.Split(strings.TrimSpace(readText(t, file)), "\n")
		assert.Empty(t, strings.Join(lost(released, surface), "\n"), "these lines of %s no longer hold", file)
	}
}

func lost(released, current []string) []string {
	return slices.DeleteFunc(slices.Clone(released), func(line string) bool { return slices.Contains(current, line) })
}

var (
	commandLine = regexp.MustCompile(`(?m)^([a-z][\w-]*)\t`)
	flagLine    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S+)?  .*?(?: \(default (\S+)\))?$`)
)

// commandSurface lists a command, its flags with their defaults, and the same for each of its subcommands.
func commandSurface(t *testing.T, path ...string) []string {
	sh, name := shell{t: t}, strings.Join(path, " ")
	lines := []string{"command " + name}
	help := sh.run(program, slices.Concat(path[1:], []string{"--help"})...)
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		short, long, value, byDefault := match[1], match[2], match[3], match[4]
		lines = append(lines, fmt.Sprintf("flag %s %s takes-value=%t", name, long, value != ""))
		if short != "" {
			lines = append(lines, fmt.Sprintf("flag %s %s short=%s", name, long, short))
		}
		if byDefault != "" {
			lines = append(lines, fmt.Sprintf("flag %s %s default=%s", name, long, byDefault))
		}
	}
	if !strings.Contains(help, name+" [command]") || name == "holdfast help" {
		return lines
	}
	completions := sh.run(program, slices.Concat([]string{"__complete"}, path[1:], []string{""})...)
	for _, match := range commandLine.FindAllStringSubmatch(completions, -1) {
		lines = append(lines, commandSurface(t, append(slices.Clone(path), match[1])...)...)
	}
	return lines
}

// routeSurface lists the routes with their parameters and JSON fields. A test of the API holds the route table to this description.
func routeSurface(tc *testCluster) (lines []string) {
	text, err := tc.Nodes[0].Get(tc.ctx, "/openapi.yaml", "")
	tc.must(err)
	description, err := openapi3.NewLoader().LoadFromData(text)
	tc.must(err)
	for path, item := range description.Paths.Map() {
		for method, operation := range item.Operations() {
			route := "route " + method + " " + path
			lines = append(lines, route)
			for _, parameter := range slices.Concat(item.Parameters, operation.Parameters) {
				lines = append(lines, route+" parameter "+parameter.Value.Name)
			}
			if body := operation.RequestBody; body != nil {
				lines = append(lines, contentSurface(route+" request", body.Value.Content)...)
			}
			for status, response := range operation.Responses.Map() {
				if strings.HasPrefix(status, "2") {
					lines = append(lines, contentSurface(route+" "+status, response.Value.Content)...)
				}
			}
		}
	}
	return lines
}

func contentSurface(prefix string, content openapi3.Content) (lines []string) {
	for mediaType, body := range content {
		lines = append(lines, schemaSurface(prefix+" "+mediaType+" $", body.Schema)...)
	}
	return lines
}

func schemaSurface(path string, schema *openapi3.SchemaRef) (lines []string) {
	if schema == nil {
		return nil
	}
	s := schema.Value
	for _, kind := range s.Type.Slice() {
		lines = append(lines, path+" "+kind)
	}
	for name, property := range s.Properties {
		lines = append(lines, schemaSurface(path+"."+name, property)...)
	}
	for _, part := range slices.Concat(s.AllOf, s.AnyOf, s.OneOf) {
		lines = append(lines, schemaSurface(path, part)...)
	}
	return append(lines, schemaSurface(path+"[]", s.Items)...)
}

// provisioningSurface provisions a new node from a file that uses every released key, and lists what the node exports.
// So a key is lost if it is refused, and also if it is accepted but no longer has its effect.
func provisioningSurface(tc *testCluster) []string {
	dir, address := tc.t.TempDir(), tc.ClientAddress(9).String()
	tc.launch(dir, "serve", "--address", address, "--provision", inCheckout("e2e/testdata/every-key/system.yaml"))
	sh := shell{t: tc.t, dir: dir}
	var exported string
	tc.eventually(func() error {
		token, err := sh.try(program, "token")
		if err == nil {
			exported, err = sh.try(program, "export", "--server", address+":8080", "--token", strings.TrimSpace(token))
		}
		return err
	})
	var system any
	tc.must(yaml.Unmarshal([]byte(exported), &system))
	return valueSurface("provisioning $", system)
}

func valueSurface(path string, value any) (lines []string) {
	switch value := value.(type) {
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(value)) {
			lines = append(lines, valueSurface(path+"."+key, value[key])...)
		}
	case []any:
		for _, item := range value {
			lines = append(lines, valueSurface(path+"[]", item)...)
		}
	default:
		lines = append(lines, fmt.Sprintf("%s = %.60q", path, fmt.Sprint(value)))
	}
	return lines
}

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE (holdfast_\w+ \w+)$`)
	metricLabel = regexp.MustCompile(`[{,](\w+)="`)
)

// metricSurface lists the metrics with their types and labels, once there has been a call and a partner to count.
func metricSurface(tc *testCluster) (lines []string) {
	n := tc.Nodes[0]
	talkInTurn(tc.joinAtEachNode()...)
	tc.awaitCount(n, 1, "holdfast_partner_addresses_up")
	page, err := n.Get(tc.ctx, "/metrics", "")
	tc.must(err)
	for _, match := range metricType.FindAllStringSubmatch(string(page), -1) {
		lines = append(lines, "metric "+match[1])
	}
	for sample := range strings.Lines(string(page)) {
		name, _, _ := strings.Cut(sample, "{")
		for _, match := range metricLabel.FindAllStringSubmatch(sample, -1) {
			if strings.HasPrefix(name, "holdfast_") {
				lines = append(lines, "metric "+name+" label "+match[1])
			}
		}
	}
	return lines
}
