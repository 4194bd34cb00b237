package secret

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func load(t *testing.T, text string) ([]byte, error) {
	path := filepath.Join(t.TempDir(), "secret")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return Load(path)
}

func TestCopiesAgreeHoweverTheyWereSaved(t *testing.T) {
	text := strings.Repeat("s", shortest)
	for _, saved := range []string{text, text + "\n", "\ufeff" + text + "\r\n"} {
		secret, err := load(t, saved)
		require.NoError(t, err)
		require.Equal(t, text, string(secret))
	}
	_, err := load(t, text[1:]+"\n")
	require.ErrorContains(t, err, "has 31 characters, and needs at least 32")
}

func TestAGeneratedSecretIsKeptAndPrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "secret")
	first, err := LoadOrCreate(path)
	require.NoError(t, err)
	again, err := LoadOrCreate(path)
	require.NoError(t, err)
	require.Equal(t, Token(first), Token(again))
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode().Perm())
}
