// Package secret reads the cluster secret, from which every key and token derives.
package secret

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"unicode/utf8"
)

const shortest = 32 // Characters.

// Load reads a secret file. A byte-order mark and space around the text do not
// count, so that nodes agree however their copies were saved.
func Load(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("the secret file: %w", err)
	}
	secret := bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff")))
	if n := utf8.RuneCount(secret); n < shortest {
		return nil, fmt.Errorf("the secret in %s has %d characters, and needs at least %d", path, n, shortest)
	}
	return secret, nil
}

// LoadOrCreate is Load, but first writes a random secret if the file is missing.
func LoadOrCreate(path string) ([]byte, error) {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return nil, err
		}
		if err := os.WriteFile(path, []byte(rand.Text()+rand.Text()+"\n"), 0o600); err != nil {
			return nil, err
		}
	}
	return Load(path)
}

// Token returns the bearer token of the HTTP API. It reveals nothing of the secret.
func Token(secret []byte) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("holdfast api token"))
	return "hf_" + hex.EncodeToString(mac.Sum(nil))
}
