package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
)

// A segment is a run of frames, one for each write:
//
//	| length of records | CRC of records | CRC of header | records ... |
//	0                   4                8               12
//
// The header's CRC also covers the segment's number and the frame's offset, so a
// frame is valid only where it was written, and a file can be used again with its old
// frames in it. The last frame may overrun the segment's size; hence a full segment
// ends exactly where its file does.
const headerSize = 12

const (
	segmentPattern = "%016x.log"
	spareName      = "spare"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

type segment struct {
	number uint64
	file   *os.File
	end    int64 // Where the next frame goes. Only the holder of the writer lock may use it.
	live   int64 // Bytes of entries that are still needed.
	// entries are all that were written to it, in order. Those that are still needed have it in their group's index.
	entries []entryID
}

// firstNumber is random, so that nobody can put into a record what would read as a frame once its file is used again.
func firstNumber() uint64 { return 1 + rand.Uint64N(1<<48) }

func segmentPath(dir string, number uint64) string {
	return filepath.Join(dir, fmt.Sprintf(segmentPattern, number))
}

func createSegment(dir string, number uint64, fromSpare bool) (*segment, error) {
	path := segmentPath(dir, number)
	if fromSpare {
		if err := os.Rename(filepath.Join(dir, spareName), path); err != nil {
			return nil, err
		}
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := SyncDir(dir); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &segment{number: number, file: file}, nil
}

// newFrame returns room for a header, in buffer if that is large enough.
func newFrame(buffer []byte) []byte { return append(buffer[:0], make([]byte, headerSize)...) }

func (s *segment) writeFrame(frame []byte, direct *directWriter) error {
	binary.LittleEndian.PutUint32(frame, uint32(len(frame)-headerSize))
	binary.LittleEndian.PutUint32(frame[4:], checksum(frame[headerSize:]))
	binary.LittleEndian.PutUint32(frame[8:], s.headerChecksum(frame, s.end))
	written, err := direct.write(s, frame)
	if err == nil && !written {
		_, err = s.file.WriteAt(frame, s.end)
	}
	if err != nil {
		return err
	}
	return syncData(s.file)
}

func (s *segment) headerChecksum(header []byte, offset int64) uint32 {
	var covered [24]byte
	copy(covered[:], header[:8])
	binary.LittleEndian.PutUint64(covered[8:], s.number)
	binary.LittleEndian.PutUint64(covered[16:], uint64(offset))
	return checksum(covered[:])
}

// frameAt returns the records of the frame at offset in the segment's content,
// or nil if no whole frame is there.
func (s *segment) frameAt(content []byte, offset int64) []byte {
	rest := content[offset:]
	if len(rest) < headerSize {
		return nil
	}
	length := int64(binary.LittleEndian.Uint32(rest))
	if length == 0 || length > int64(len(rest)-headerSize) ||
		binary.LittleEndian.Uint32(rest[8:]) != s.headerChecksum(rest, offset) {
		return nil
	}
	records := rest[headerSize:][:length]
	if binary.LittleEndian.Uint32(rest[4:]) != checksum(records) {
		return nil
	}
	return records
}

// preallocate writes real zeros. Blocks that were merely reserved would make
// each later sync write the file system's journal as well.
func preallocate(file *os.File, from, to int64) error {
	zeros := make([]byte, 64<<10)
	for ; from < to; from += int64(len(zeros)) {
		if _, err := file.WriteAt(zeros[:min(to-from, int64(len(zeros)))], from); err != nil {
			return err
		}
	}
	return file.Sync()
}

// SyncDir makes the names in a directory durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
