package inquiry

import (
	"archive/zip"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
)

// These bound what a hostile file can make Verify unpack, in bytes.
const (
	maxManifest = 16 << 20
	maxFile     = 4 << 30
)

// checksum takes in a file.
type checksum struct {
	hash hash.Hash
	size int64
}

func newChecksum() *checksum { return &checksum{hash: sha256.New()} }

func (c *checksum) Write(data []byte) (int, error) {
	c.size += int64(len(data))
	return c.hash.Write(data)
}

func (c *checksum) file(name string) File {
	return File{name, c.size, hex.EncodeToString(c.hash.Sum(nil))}
}

// Verify checks that a zip file has just the files of its manifest, unchanged. It returns the manifest and its checksum.
func Verify(from io.ReaderAt, size int64) (_ *Manifest, checksum string, _ error) {
	archive, err := zip.NewReader(from, size)
	if err != nil {
		return nil, "", fmt.Errorf("it is not a whole zip file: %w", err)
	}
	m, checksum, err := readManifest(archive)
	if err != nil {
		return nil, "", err
	}
	listed, seen := map[string]File{}, map[string]bool{}
	for _, f := range m.Files {
		listed[f.Name] = f
	}
	var faults []error
	for _, f := range archive.File {
		want, isListed := listed[f.Name]
		switch {
		case seen[f.Name]: // Another program may unpack the one that was not checked.
			faults = append(faults, fmt.Errorf("%q is there twice", f.Name))
		case f.Name == manifestName, f.FileInfo().IsDir() && f.UncompressedSize64 == 0:
		case !isListed:
			faults = append(faults, fmt.Errorf("%q has been added", f.Name))
		default:
			faults = append(faults, verifyFile(f, want))
		}
		seen[f.Name] = true
	}
	for _, f := range m.Files {
		if !seen[f.Name] {
			faults = append(faults, fmt.Errorf("%q is missing", f.Name))
		}
	}
	return m, checksum, errors.Join(faults...)
}

func readManifest(archive *zip.Reader) (m *Manifest, checksum string, _ error) {
	i := slices.IndexFunc(archive.File, func(f *zip.File) bool { return f.Name == manifestName })
	if i < 0 {
		return nil, "", errors.New("it has no " + manifestName + ", so it is not an inquiry")
	}
	in, err := archive.File[i].Open()
	if err != nil {
		return nil, "", fmt.Errorf("%s: %w", manifestName, err)
	}
	defer in.Close()
	content, err := io.ReadAll(io.LimitReader(in, maxManifest))
	m = &Manifest{}
	if err == nil {
		err = json.Unmarshal(content, m)
	}
	if err == nil && m.Format != format {
		err = fmt.Errorf("it has format %d, and this version knows only %d", m.Format, format)
	}
	if err != nil {
		return nil, "", fmt.Errorf("%s: %w", manifestName, err)
	}
	return m, checksumOf(content), nil
}

func verifyFile(f *zip.File, want File) error {
	in, err := f.Open()
	if err != nil {
		return fmt.Errorf("%q cannot be read: %w", f.Name, err)
	}
	defer in.Close()
	sum := newChecksum()
	if _, err := io.Copy(sum, io.LimitReader(in, min(want.Size, maxFile)+1)); err != nil {
		return fmt.Errorf("%q is damaged: %w", f.Name, err)
	}
	if sum.file(f.Name) != want {
		return fmt.Errorf("%q has been changed", f.Name)
	}
	return nil
}
