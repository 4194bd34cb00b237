package wal

import (
	"errors"
	"os"
	"syscall"
	"unsafe"
)

// To pass through the page cache is about a third of what a small synced write costs, and gains nothing, because the
// entries of such a write are kept in memory anyway. So it goes to the disk directly, which takes whole blocks.
// The block in which the last frame ended is written again with the same bytes, as the page cache would write it too.

const (
	// blockSize is a multiple of the alignment that a direct write needs on disks with sectors of 512 or 4,096 bytes.
	blockSize = 4096
	// maxDirect bounds a frame that is written directly. A larger one may hold an entry that will be read back from the file.
	maxDirect = maxRecentSize
	// maxDirectMoved is the same for a frame of moved entries, which are old, and so are seldom read.
	maxDirectMoved = 2 * moveStep
)

// directWriter writes to the head of a log. Only the holder of the writer lock may use it.
type directWriter struct {
	segmentSize int64
	segment     *segment
	file        *os.File // The segment's, opened again. It is nil if the file system takes no direct writes.
	blocks      []byte   // It begins with the segment's bytes from the start of a block up to end.
	end         int64
}

// write puts a frame at the end of a segment, and reports whether it did. The caller syncs the file.
func (w *directWriter) write(s *segment, frame []byte) (written bool, _ error) {
	kept := int(s.end % blockSize)
	start, filled := s.end-int64(kept), kept+len(frame)
	padded := (filled + blockSize - 1) / blockSize * blockSize
	if !suitsDirect(frame) || start+int64(padded) > w.segmentSize { // A full segment must end exactly where its file does.
		return false, nil
	}
	if w.segment != s {
		w.open(s)
	}
	if w.file == nil {
		return false, nil
	}
	if w.end != s.end {
		if _, err := s.file.ReadAt(w.blocks[:kept], start); err != nil {
			return false, err
		}
	}
	copy(w.blocks[kept:], frame)
	clear(w.blocks[filled:padded])
	_, err := w.file.WriteAt(w.blocks[:padded], start)
	if errors.Is(err, syscall.EINVAL) { // The file system needs another alignment.
		w.close()
		return false, nil
	}
	copy(w.blocks, w.blocks[filled-filled%blockSize:filled])
	w.end = start + int64(filled)
	return true, err
}

func suitsDirect(frame []byte) bool {
	return len(frame) <= maxDirect || len(frame) <= maxDirectMoved && frame[headerSize] == recordMoved
}

func (w *directWriter) open(s *segment) {
	w.close()
	w.segment, w.end = s, 0
	w.file, _ = openDirect(s.file.Name()) // The page cache is only slower.
	if w.blocks == nil {
		memory := make([]byte, maxDirectMoved+2*blockSize)
		w.blocks = memory[-uintptr(unsafe.Pointer(&memory[0]))%blockSize:]
	}
}

func (w *directWriter) close() {
	if w.file != nil {
		_ = w.file.Close() // All that was written has been synced.
		w.file = nil
	}
}
