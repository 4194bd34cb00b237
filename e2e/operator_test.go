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
	"holdfast/internal/operator/audit"
	"holdfast/internal/testbed"
)

// How a test acts as the operator: by commands, and by the API.

// command is a run of holdfast, or of a judge.
type command struct {
	*testbed.Process
	log string
}

func (w *world) launch(dir string, args ...string) command {
	w.t.Helper()
	return w.run(dir, exec.Command(program, args...))
}

func (w *world) run(dir string, cmd *exec.Cmd) command {
	w.t.Helper()
	log, err := os.Create(filepath.Join(w.t.TempDir(), "output"))
	w.must(err)
	defer log.Close()
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, log, log
	process, err := testbed.Launch(cmd)
	w.must(err)
	w.t.Cleanup(process.Kill)
	return command{process, log.Name()}
}

func (c command) output() string {
	text, _ := os.ReadFile(c.log)
	return string(text)
}

// refuses requires that the command fails, and returns what it said.
func (w *world) refuses(c command) string {
	w.t.Helper()
	var exit *exec.ExitError
	require.ErrorAs(w.t, c.Wait(w.ctx), &exit, c.output())
	return c.output()
}

// succeeds requires that the command exits with 0, and returns what it said.
func (w *world) succeeds(c command) string {
	w.t.Helper()
	if err := c.Wait(w.ctx); err != nil {
		w.t.Fatalf("%v: %s", err, c.output())
	}
	return c.output()
}

// holdfast runs a command that must succeed, and returns what it printed.
func (w *world) holdfast(args ...string) string {
	w.t.Helper()
	return w.succeeds(w.launch(w.t.TempDir(), args...))
}

// operate runs a command against a node, and returns what it printed.
func (w *world) operate(via *testbed.Node, args ...string) string {
	w.t.Helper()
	return w.holdfast(w.ask(via, args...)...)
}

func (w *world) ask(via *testbed.Node, args ...string) []string {
	return append(args, "--server", via.HTTP.String(), "--token", w.Token)
}

// request takes a route as "METHOD /path".
func (w *world) request(via *testbed.Node, token, route, body string) *http.Request {
	w.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	req, err := http.NewRequestWithContext(w.ctx, method, "http://"+via.HTTP.String()+path, strings.NewReader(body))
	w.must(err)
	req.Header.Set("Authorization", "Bearer "+token)
	return req
}

// fetch reads only the first line of a stream.
func (w *world) fetch(req *http.Request) (status int, header http.Header, body string) {
	w.t.Helper()
	res, err := http.DefaultClient.Do(req)
	w.must(err)
	defer res.Body.Close()
	var content json.RawMessage
	if res.Header.Get("Content-Type") == "application/x-ndjson" {
		err = json.NewDecoder(res.Body).Decode(&content)
	} else {
		content, err = io.ReadAll(res.Body)
	}
	w.must(err)
	return res.StatusCode, res.Header, string(content)
}

// answer requires the status, and returns the body.
func (w *world) answer(via *testbed.Node, want int, route, body string) string {
	w.t.Helper()
	status, _, answer := w.fetch(w.request(via, w.Token, route, body))
	require.Equal(w.t, want, status, "%s: %s", route, answer)
	return answer
}

func (w *world) file(name, content string) string {
	path := filepath.Join(w.t.TempDir(), name)
	w.must(os.WriteFile(path, []byte(content), 0o600))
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

// trail returns a line of kind and actor for each event.
func (w *world) trail(via *testbed.Node, query string) (lines []string) {
	w.t.Helper()
	var export struct{ Events []audit.Entry }
	w.must(json.Unmarshal([]byte(w.answer(via, 200, "GET /v1/audit?"+query, "")), &export))
	for _, e := range export.Events {
		lines = append(lines, strings.TrimSpace(e.Kind+" "+nameOf(e.User)+e.Operator))
	}
	return lines
}

func (w *world) emergencies(via *testbed.Node) []api.Emergency {
	w.t.Helper()
	var answer struct{ Emergencies []api.Emergency }
	w.must(json.Unmarshal([]byte(w.answer(via, 200, "GET /v1/emergencies", "")), &answer))
	return answer.Emergencies
}
