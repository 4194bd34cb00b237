package main

import (
	"net/url"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"holdfast/internal/auth/secret"
)

func TestALocalSecretIsUsedUnaskedOnlyForLoopback(t *testing.T) {
	t.Chdir(t.TempDir())
	key, err := secret.LoadOrCreate(filepath.Join(defaultData, secretName))
	require.NoError(t, err)
	local, remote := &url.URL{Host: "127.0.0.11:8080"}, &url.URL{Host: "192.0.2.1:8080"}

	token, _ := (&apiClient{}).tokenFor(local)
	require.Equal(t, secret.Token(key), token)
	_, err = (&apiClient{}).tokenFor(remote)
	require.ErrorIs(t, err, errNoToken)
	token, _ = (&apiClient{data: defaultData}).tokenFor(remote)
	require.Equal(t, secret.Token(key), token)
	token, _ = (&apiClient{token: "given", data: defaultData}).tokenFor(local)
	require.Equal(t, "given", token)
}
