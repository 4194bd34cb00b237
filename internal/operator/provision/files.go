package provision

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"holdfast/internal/model"
)

// The files that a provisioning file names: areas and certificates.

// opener reads a file that the provisioning file names. The error leaves the path out.
type opener func(name string) (path string, data []byte, err error)

func beside(file string) opener {
	return func(name string) (string, []byte, error) { return readBeside(filepath.Dir(file), name) }
}

func readBeside(directory, name string) (path string, data []byte, err error) {
	if path = name; !filepath.IsAbs(path) {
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

func among(enclosed map[string][]byte) opener {
	return func(name string) (string, []byte, error) {
		if data, ok := enclosed[name]; ok {
			return name, data, nil
		}
		return name, nil, errors.New("no such file came with the request")
	}
}

// Enclosures reads the files that a provisioning file names, as far as they can be read.
func Enclosures(path string, data []byte) map[string][]byte {
	enclosed := map[string][]byte{}
	if keys := bytes.ReplaceAll(data, []byte{0}, nil); !bytes.Contains(keys, []byte("file")) && !bytes.Contains(keys, []byte("allowed_area")) { // In UTF-16 too.
		return enclosed
	}
	_, _, _ = file(path, data, func(name string) (string, []byte, error) { // Its faults are for the cluster to find.
		path, data, err := beside(path)(name)
		if err == nil {
			enclosed[name] = data
		}
		return path, data, err
	}, true)(&model.Provisioning{})
	return enclosed
}
