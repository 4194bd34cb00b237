package testbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// Build compiles holdfast and holdfast-codecs into dir, as they are shipped, and returns the path of the first.
// It must run inside the module.
func Build(ctx context.Context, dir string) (string, error) {
	root, err := moduleRoot(ctx)
	if err != nil {
		return "", err
	}
	if _, err := compile(ctx, root, "./cmd/codecs", filepath.Join(dir, "holdfast-codecs")); err != nil {
		return "", err
	}
	return compile(ctx, root, "./cmd/node", filepath.Join(dir, "holdfast"), "-pgo", "cmd/node/cpu.pprof")
}

// BuildCommit is Build for a commit in the history of the module's git repository. It leaves
// out the optimisation by profile, which changes no behaviour and would compile every dependency again.
func BuildCommit(ctx context.Context, commit, dir string) (string, error) {
	root, err := moduleRoot(ctx)
	if err != nil {
		return "", err
	}
	source, err := os.MkdirTemp("", "holdfast-source-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	archive := filepath.Join(source, "source.tar")
	out, err := exec.CommandContext(ctx, "git", "-C", root, "archive", "--output", archive, commit).CombinedOutput()
	if err != nil {
		const advice = "this needs a git clone with its whole history, which `git fetch --unshallow` gives to a shallow one"
		return "", fmt.Errorf("reading commit %s: %s: %w\n%s", commit, advice, err, out)
	}
	out, err = exec.CommandContext(ctx, "tar", "-x", "-f", archive, "-C", source).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("unpacking commit %s: %w\n%s", commit, err, out)
	}
	return compile(ctx, source, "./cmd/node", filepath.Join(dir, "holdfast"), "-buildvcs=false")
}

func moduleRoot(ctx context.Context) (string, error) {
	module, err := exec.CommandContext(ctx, "go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("finding the module: %w", err)
	}
	return filepath.Dir(string(module)), nil
}

func compile(ctx context.Context, source, command, output string, flags ...string) (string, error) {
	binary, err := filepath.Abs(output)
	if err != nil {
		return "", err
	}
	args := append([]string{"build", "-trimpath", "-o", binary}, flags...)
	build := exec.CommandContext(ctx, "go", append(args, command)...)
	build.Dir = source
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", command, err, out)
	}
	return binary, nil
}
