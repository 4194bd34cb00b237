package provision

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// The files that a provisioning file names: areas and certificates.

// opener reads a file that the provisioning file names. The error leaves the path out.
type opener func(name string) (path string, data []byte, err error)

func filesBeside(file string) opener {
	return func(name string) (string, []byte, error) { return readBeside(filepath.Dir(file), name) }
}

func readBeside(directory, name string) (path string, data []byte, err error) {
	path = name
	if !filepath.IsAbs(path) {
		path = filepath.Join(directory, path)
	}
	info, err := os.Stat(path)
	switch {
	case err != nil:
	case !info.Mode().IsRegular():
		err = errors.New("not a regular file")
	case info.Size() > MaxFileSize:
		err = fmt.Errorf("larger than %d MiB", MaxFileSize>>20)
	default:
		data, err = os.ReadFile(path)
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		err = failure.Err
	}
	return path, data, err
}

func attachedFiles(attachments map[string][]byte) opener {
	return func(name string) (string, []byte, error) {
		if data, ok := attachments[name]; ok {
			return name, data, nil
		}
		return name, nil, errors.New("no such file came with the request")
	}
}

// Attachments reads the files that a provisioning file names, as far as they can be read.
func Attachments(path string, data []byte) map[string][]byte {
	attachments := map[string][]byte{}
	// A large file is slow to parse, and names no other unless it has one of these words. Without zero bytes, they show in UTF-16 too.
	keys := data
	if bytes.IndexByte(data, 0) >= 0 {
		keys = bytes.ReplaceAll(data, []byte{0}, nil)
	}
	has := func(word string) bool { return bytes.Contains(keys, []byte(word)) }
	if !has("file") && !has("allowed_area") && !has("features") {
		return attachments
	}
	_, _, _ = file(path, data, MaxLargeFileSize, func(name string) (string, []byte, error) { // The cluster reports any faults.
		path, data, err := filesBeside(path)(name)
		if err == nil {
			attachments[name] = data
		}
		return path, data, err
	}, true)(&Running{Users: noUsers{}})
	return attachments
}
