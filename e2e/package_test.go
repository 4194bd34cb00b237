package e2e

import (
	"debug/buildinfo"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The tests here build before they become parallel, so that they starve no cluster.

var dist struct {
	sync.Mutex
	dir string // TestMain removes it.
}

// packaged returns the file that make dist builds for this machine.
func packaged(t *testing.T, suffix string) string {
	tool(t, "dpkg-deb")
	dist.Lock()
	defer dist.Unlock()
	if dist.dir == "" {
		var err error
		dist.dir, err = os.MkdirTemp("", "holdfast-dist-")
		require.NoError(t, err)
		shell{t: t, dir: inCheckout()}.run("make", "dist", "DIST="+dist.dir, "ARCHES="+runtime.GOARCH)
		shell{t: t, dir: dist.dir}.run("sha256sum", "--check", "SHA256SUMS")
	}
	files, _ := filepath.Glob(filepath.Join(dist.dir, "holdfast_*_"+runtime.GOARCH+suffix))
	require.Len(t, files, 1)
	return files[0]
}

// headCommit skips the test outside a git checkout.
func headCommit(t *testing.T) string {
	if _, err := os.Stat(inCheckout(".git")); err != nil {
		t.Skip("this is no git checkout")
	}
	return strings.TrimSpace(shell{t: t}.run("git", "rev-parse", "HEAD"))
}

// runsACall starts an installed program, away from the checkout and with none of our environment.
func runsACall(t *testing.T, installed string, args ...string) {
	tc, dir := reserve(t, 1)
	n := tc.Nodes[0]
	cmd := exec.Command(installed,
		append(args, "--address", n.SIP.Addr().String(), "--data", "data", "--provision", "system.yaml", "--secret-file", "secret")...)
	cmd.Env = []string{"HOLDFAST_KERNEL_RELAY=off"} // The package would attach a program to this machine's own interface.
	server := tc.run(dir, cmd)
	tc.eventually(func() error {
		require.False(t, server.Exited(), server.output())
		return n.Ready(tc.ctx)
	})
	talkInTurn(tc.joinAtEachNode()...)
	tc.awaitCount(n, 1, "holdfast_build_info", `revision="`+headCommit(t))
	tc.must(server.Terminate(tc.ctx))
}

// installDeb has dpkg install the package into an empty root, and returns that.
func installDeb(t *testing.T) (root string, dpkg func(args ...string) string) {
	tool(t, "systemd-sysusers")
	if os.Geteuid() != 0 {
		t.Skip("only root can give files to the package's user")
	}
	root = t.TempDir()
	for _, dir := range []string{"var/lib/dpkg/info", "var/lib/dpkg/updates"} {
		require.NoError(t, os.MkdirAll(filepath.Join(root, dir), 0o755))
	}
	dpkg = func(args ...string) string {
		return shell{t: t}.run("dpkg",
			append([]string{"--root", root, "--log", os.DevNull, "--force-script-chrootless", "--force-depends"}, args...)...)
	}
	assert.Contains(t, dpkg("--install", packaged(t, ".deb")), "systemctl enable --now holdfast")
	return root, dpkg
}

func TestTheDebianPackageRunsACall(t *testing.T) {
	root, _ := installDeb(t)
	installed := filepath.Join(root, "usr/bin/holdfast")
	assert.Contains(t, shell{t: t}.run(installed, "version"), "commit "+headCommit(t))

	unit := readText(t, root, "usr/lib/systemd/system/holdfast.service")
	line := regexp.MustCompile(`(?m)^ExecStart=holdfast (.*)`).FindStringSubmatch(unit)
	require.NotNil(t, line)
	runsACall(t, installed, strings.Fields(strings.ReplaceAll(line[1], " /", " "+root+"/"))...)
}

func TestThePackagesHaveTheLicenceOfEveryModuleInTheProgram(t *testing.T) {
	archive, deb := shell{t: t, dir: t.TempDir()}, shell{t: t, dir: t.TempDir()}
	archive.run("tar", "--strip-components=1", "-xzf", packaged(t, ".tar.gz"))
	deb.run("dpkg-deb", "--extract", packaged(t, ".deb"), ".")
	for _, prefix := range []string{archive.dir, filepath.Join(deb.dir, "usr")} {
		build, err := buildinfo.ReadFile(filepath.Join(prefix, "bin/holdfast"))
		require.NoError(t, err)
		require.NotEmpty(t, build.Deps)
		notices := readText(t, prefix, "share/doc/holdfast/THIRD-PARTY-NOTICES")
		for _, module := range build.Deps {
			assert.True(t, strings.Contains(notices, module.Path+"@"+module.Version+" ========\n\n-------- "), module.Path)
		}
		assert.True(t, strings.Contains(notices, "Mozilla Public License, version 2.0"), "that of hashicorp/raft")
	}
}

func TestTheDebianPackageGuardsItsFilesAndKeepsData(t *testing.T) {
	root, dpkg := installDeb(t)
	group := regexp.MustCompile(`(?m)^holdfast:x:(\d+):`).FindStringSubmatch(readText(t, root, "etc/group"))
	require.NotNil(t, group)
	assert.Equal(t, "750 0 "+group[1]+"\n640 0 "+group[1]+"\n",
		shell{t: t, dir: root}.run("stat", "-c", "%a %u %g", "etc/holdfast", "etc/holdfast/holdfast.yaml"))

	config, data := filepath.Join(root, "etc/holdfast/holdfast.yaml"), filepath.Join(root, "var/lib/holdfast")
	require.NoError(t, os.WriteFile(config, []byte("name: ours\n"), 0o600))
	require.NoError(t, os.Mkdir(data, 0o700))
	assert.Contains(t, dpkg("--install", packaged(t, ".deb")), "one node at a time")
	assert.Equal(t, "name: ours\n", readText(t, config))
	dpkg("--purge", "holdfast")
	assert.NoFileExists(t, filepath.Join(root, "usr/bin/holdfast"))
	assert.DirExists(t, data)
}

func TestSystemdAcceptsTheUnitAndFindsItHardened(t *testing.T) {
	analyze, root := tool(t, "systemd-analyze"), t.TempDir()
	sh := shell{t: t, dir: root}
	sh.run("dpkg-deb", "--extract", packaged(t, ".deb"), ".")
	const units = "usr/lib/systemd/system/"
	require.NoError(t, os.WriteFile(filepath.Join(root, units, "sysinit.target"), []byte("[Unit]\n"), 0o644))
	requireExposure := func(mostExposure string) { // Of 100.
		assert.Empty(t, sh.run(analyze, "verify", "--root", root, "holdfast.service"))
		report := sh.run(analyze, "security", "--offline=true", "--root", root, "--threshold", mostExposure, "holdfast.service")
		t.Log(regexp.MustCompile(`Overall exposure.*`).FindString(report))
	}
	requireExposure("16")
	sh.run("install", "-D", "-m", "644", "-t", "etc/systemd/system/holdfast.service.d", "usr/share/holdfast/floating-addresses.conf")
	requireExposure("25")
	sh.run("install", "-m", "644", "-t", "etc/systemd/system/holdfast.service.d", "usr/share/holdfast/kernel-relay.conf")
	requireExposure("25")
}

func TestInstalledFromAGitURLItRunsACall(t *testing.T) {
	commit, clone, prefix := headCommit(t), t.TempDir(), t.TempDir()
	sh := shell{t: t, dir: clone}
	sh.run("git", "clone", "--quiet", "file://"+inCheckout(), ".")
	sh.run("make", "install", "PREFIX="+prefix)
	assert.Contains(t, sh.run("sh", "-c", "git archive HEAD internal/platform/version | tar -xO"), `"`+commit+`"`,
		"a source archive knows its commit too")
	require.NoError(t, os.RemoveAll(clone))

	installed := filepath.Join(prefix, "bin/holdfast")
	assert.Contains(t, shell{t: t}.run(installed, "--version"), "(commit "+commit+",")
	runsACall(t, installed, "serve")
}
