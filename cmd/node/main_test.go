package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/require"

	"holdfast/internal/node"
	"holdfast/internal/operator/provision"
)

// run returns what a command line printed on standard error. Its output goes to out.
func run(t *testing.T, out io.Writer, args ...string) (said string, _ error) {
	var errors strings.Builder
	root := rootCommand()
	root.SetOut(out)
	root.SetErr(&errors)
	root.SetArgs(args)
	err := root.ExecuteContext(t.Context())
	return errors.String(), err
}

func TestAWrongCommandLineIsToldTheUsage(t *testing.T) {
	for line, want := range map[string]string{
		"apply":          "usage: holdfast apply FILE",
		"import users":   "usage: holdfast import users FILE.csv",
		"status --bogus": "unknown flag: --bogus\nusage: holdfast status",
		"stauts":         "Did you mean this?",
	} {
		_, err := run(t, io.Discard, strings.Fields(line)...)
		require.ErrorContains(t, err, want)
	}
}

func TestTheManualNamesEveryCommandAndEveryFlagOfServe(t *testing.T) {
	manual, err := os.ReadFile("../../docs/running.md")
	require.NoError(t, err)
	named := func(word string) { require.Regexp(t, "`"+word+"[ `]", string(manual)) }
	for _, cmd := range rootCommand().Commands() {
		named(cmd.Name())
	}
	serveCommand().Flags().VisitAll(func(f *pflag.Flag) { named("--" + f.Name) })
}

func TestAChangeInPartsThatLosesItsNodeSaysThatSomeMayBeStored(t *testing.T) {
	dying := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		panic(http.ErrAbortHandler)
	}))
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, []byte("id\n"), 0o600))
	send := func(command string) error {
		_, err := run(t, io.Discard, append(strings.Fields(command), file, "--in-parts", "--server", dying.URL, "--token", "any")...)
		return err
	}
	require.ErrorContains(t, send("apply"), "some parts may have been stored")
	require.ErrorContains(t, send("import users"), "some parts may have been stored")
	require.ErrorContains(t, send("apply --dry-run"), "no node answers")
	dying.Close()
	require.ErrorContains(t, send("apply"), "no node answers")
}

func TestExportSaysWhenItCannotBePutBack(t *testing.T) {
	export := func(size int, whole bool) (string, error) {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(make([]byte, size))
			if !whole {
				panic(http.ErrAbortHandler)
			}
		}))
		defer server.Close()
		return run(t, io.Discard, "export", "--server", server.URL, "--token", "t")
	}
	said, err := export(provision.MaxFileSize, true)
	require.NoError(t, err)
	require.Empty(t, said)

	said, err = export(provision.MaxFileSize+1, true)
	require.NoError(t, err)
	require.Contains(t, said, "use 'holdfast backup'")

	_, err = export(1<<20, false)
	require.ErrorContains(t, err, "the output is incomplete")
}

func TestTheSampleNamesTheSecretThatIsInUse(t *testing.T) {
	dir := t.TempDir()
	for given, want := range map[string]string{"": filepath.Join(dir, secretName), "/etc/holdfast/secret": "/etc/holdfast/secret"} {
		load, err := readProvisioning(&serveFlags{data: dir, secretFile: given},
			node.Config{Dir: dir, SIP: netip.MustParseAddrPort("127.0.0.1:5060")})
		require.NoError(t, err)
		_, err = load()
		require.NoError(t, err)
		welcome, err := os.ReadFile(filepath.Join(dir, welcomeName))
		require.NoError(t, err)
		require.Contains(t, string(welcome), "--secret-file "+want+"\n")
	}
}
