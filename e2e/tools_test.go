package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/testbed"
)

// What the tests of deploy/ share.

func inCheckout(path ...string) string {
	root, _ := filepath.Abs("..") // It fails only without a working directory.
	return filepath.Join(root, filepath.Join(path...))
}

// tool finds a program in .tools or on the PATH, or skips the test.
func tool(t *testing.T, name string) string {
	t.Helper()
	path, err := exec.LookPath(inCheckout(".tools", name))
	if err != nil {
		path, err = exec.LookPath(name)
	}
	if err != nil {
		t.Skipf("%s is not installed: see scripts/install-deploy-tools", name)
	}
	return path
}

// shell runs programs to their end. They have no deadline, since a first build takes minutes.
type shell struct {
	t     *testing.T
	dir   string
	env   []string
	input string
}

func (s shell) try(program string, args ...string) (string, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env, cmd.Stdin = s.dir, append(os.Environ(), s.env...), strings.NewReader(s.input)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (s shell) run(program string, args ...string) string {
	s.t.Helper()
	out, err := s.try(program, args...)
	require.NoError(s.t, err, "%s %v:\n%s", program, args, out)
	return out
}

func readText(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	require.NoError(t, err)
	return string(text)
}

// reserve is start for nodes that the test runs by other means. It returns the directory of system.yaml and secret.
func reserve(t *testing.T, nodes int) (tc *testCluster, dir string) {
	tc, dir = newTestCluster(t), t.TempDir()
	var cancel func()
	tc.ctx, cancel = context.WithTimeout(t.Context(), 3*testTimeout)
	t.Cleanup(cancel)
	var err error
	tc.Cluster, err = testbed.Reserve(tc.ctx, testbed.Config{Binary: program, Nodes: nodes, System: standardSystem(), Dir: dir})
	tc.must(err)
	t.Cleanup(tc.Close)
	return tc, dir
}
