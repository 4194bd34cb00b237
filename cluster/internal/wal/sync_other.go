//go:build !linux

package wal

import (
	"errors"
	"os"
)

func syncData(file *os.File) error { return file.Sync() }

func openDirect(string) (*os.File, error) { return nil, errors.ErrUnsupported }
