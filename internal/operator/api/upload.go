package api

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"

	"holdfast/internal/operator/provision"
	"holdfast/internal/platform/memory"
)

const (
	// uploadStep is how many bytes of a body are read between two checks.
	uploadStep = 4 << 20
	// backupCost is the bytes of memory for each byte of an unpacked backup, until it has been restored.
	backupCost = 10
)

var errShortOfMemory = errors.New(provision.ShortOfMemory)

// withinMemory ends a body while there is still room for what each byte of it will take.
type withinMemory struct {
	io.ReadCloser
	cost, size int
}

// upload allows for the two copies that make one text of a body.
func upload(body io.ReadCloser) io.ReadCloser { return &withinMemory{ReadCloser: body, cost: 2} }

func (w *withinMemory) Read(p []byte) (int, error) {
	n, err := w.ReadCloser.Read(p)
	w.size += n
	if w.size/uploadStep > (w.size-n)/uploadStep && !memory.Fits(w.cost*w.size) {
		return n, errShortOfMemory
	}
	return n, err
}

// checkBackupFits unpacks a backup without keeping it, because a small file can hold gigabytes. Its other faults are for its reader.
func checkBackupFits(backup []byte) error {
	unpacked, err := gzip.NewReader(bytes.NewReader(backup))
	if err == nil {
		_, err = io.Copy(io.Discard, &withinMemory{ReadCloser: unpacked, cost: backupCost})
	}
	if errors.Is(err, errShortOfMemory) {
		return err
	}
	return nil
}
