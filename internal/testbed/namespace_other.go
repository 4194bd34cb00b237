//go:build !linux

package testbed

import (
	"errors"
	"os"
)

func enterNamespace(*os.File) error { return errors.ErrUnsupported }

func openTun(string) (*os.File, error) { return nil, errors.ErrUnsupported }
