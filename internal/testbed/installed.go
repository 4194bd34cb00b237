package testbed

import (
	"fmt"
	"os"
	"path/filepath"
)

// InstalledBinary returns the path of the holdfast program in the running program's own directory.
func InstalledBinary() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	binary := filepath.Join(filepath.Dir(self), "holdfast")
	if _, err := os.Stat(binary); err != nil {
		return "", fmt.Errorf("the server is not beside this program, where `make build` puts it: %w", err)
	}
	return binary, nil
}
