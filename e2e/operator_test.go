package e2e

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/stretchr/testify/require"

	"holdfast/internal/operator/api"
	"holdfast/internal/testbed"
)

// How a test acts as the operator: by commands, and by the API.

// command is a run of holdfast, or of an outside program.
type command struct {
	*testbed.Process
	log string
}

func (tc *testCluster) launch(dir string, args ...string) command {
	tc.t.Helper()
	return tc.run(dir, exec.Command(program, args...))
}

func (tc *testCluster) run(dir string, cmd *exec.Cmd) command {
	tc.t.Helper()
	log, err := os.Create(filepath.Join(tc.t.TempDir(), "output"))
	tc.must(err)
	defer log.Close()
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, log, log
	process, err := testbed.Launch(cmd)
	tc.must(err)
	tc.t.Cleanup(process.Kill)
	return command{process, log.Name()}
}

func (c command) output() string {
	text, _ := os.ReadFile(c.log)
	return string(text)
}

// refuses requires that the command fails, and returns what it said.
func (tc *testCluster) refuses(c command) string {
	tc.t.Helper()
	var exit *exec.ExitError
	require.ErrorAs(tc.t, c.Wait(tc.ctx), &exit, c.output())
	return c.output()
}

// succeeds requires that the command exits with 0, and returns what it said.
func (tc *testCluster) succeeds(c command) string {
	tc.t.Helper()
	if err := c.Wait(tc.ctx); err != nil {
		tc.t.Fatalf("%v: %s", err, c.output())
	}
	return c.output()
}

// holdfast runs a command that must succeed, and returns what it printed.
func (tc *testCluster) holdfast(args ...string) string {
	tc.t.Helper()
	return tc.succeeds(tc.launch(tc.t.TempDir(), args...))
}

// operate runs a command against a node, and returns what it printed.
func (tc *testCluster) operate(via *testbed.Node, args ...string) string {
	tc.t.Helper()
	return tc.holdfast(tc.commandArgs(via, args...)...)
}

func (tc *testCluster) commandArgs(via *testbed.Node, args ...string) []string {
	return append(args, "--server", via.HTTP.String(), "--token", tc.Token)
}

// request takes a route as "METHOD /path".
func (tc *testCluster) request(via *testbed.Node, token, route, body string) *http.Request {
	tc.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	req, err := http.NewRequestWithContext(tc.ctx, method, "http://"+via.HTTP.String()+path, strings.NewReader(body))
	tc.must(err)
	req.Header.Set("Authorization", "Bearer "+token)
	return req
}

// fetch reads only the first line of a stream.
func (tc *testCluster) fetch(req *http.Request) (status int, header http.Header, body string) {
	tc.t.Helper()
	res, err := http.DefaultClient.Do(req)
	tc.must(err)
	defer res.Body.Close()
	var content json.RawMessage
	if res.Header.Get("Content-Type") == "application/x-ndjson" {
		err = json.NewDecoder(res.Body).Decode(&content)
	} else {
		content, err = io.ReadAll(res.Body)
	}
	tc.must(err)
	return res.StatusCode, res.Header, string(content)
}

// answer requires the status, and returns the body.
func (tc *testCluster) answer(via *testbed.Node, want int, route, body string) string {
	tc.t.Helper()
	status, _, answer := tc.fetch(tc.request(via, tc.Token, route, body))
	require.Equal(tc.t, want, status, "%s: %s", route, answer)
	return answer
}

func (tc *testCluster) file(name, content string) string {
	path := filepath.Join(tc.t.TempDir(), name)
	tc.must(os.WriteFile(path, []byte(content), 0o600))
	return path
}

func jsonOf(value any) string {
	text, _ := json.Marshal(value)
	return string(text)
}

func mentions(text string, wanted ...string) error {
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			return errors.New(want + " is not in: " + text)
		}
	}
	return nil
}

// auditLines returns a line of kind and actor for each event.
func (tc *testCluster) auditLines(via *testbed.Node, query string) (lines []string) {
	tc.t.Helper()
	for _, e := range tc.auditEvents(via, query) {
		lines = append(lines, strings.TrimSpace(e.Kind+" "+nameOf(e.User)+e.Operator))
	}
	return lines
}

func (tc *testCluster) emergencies(via *testbed.Node) []api.Emergency {
	tc.t.Helper()
	var answer struct{ Emergencies []api.Emergency }
	tc.must(json.Unmarshal([]byte(tc.answer(via, 200, "GET /v1/emergencies", "")), &answer))
	return answer.Emergencies
}
