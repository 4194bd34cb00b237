package store

import (
	"errors"
	"hash/crc32"
	"slices"
	"strconv"
	"strings"

	"holdfast/cluster/internal/wire"
)

// A long list of changes can be staged: its encoding is stored in pieces, each an ordinary record, with other
// commits in between. One small change then stands for the whole list, and so applies it all at once.
// This came with the cluster's version 2.
const (
	// stagedKey is that of the change which stands for a list. It is never stored.
	stagedKey = "\x00staged"
	// piecePrefix is followed by the owner's name and the piece's number.
	piecePrefix = "\x00staged/"
)

var errPieces = errors.New("the staged pieces are missing, or are those of another update")

// IsPiece reports whether a key is that of a staged piece.
func IsPiece(key string) bool { return strings.HasPrefix(key, piecePrefix) }

func pieceKey(owner string, number int) string {
	return piecePrefix + owner + "/" + strconv.Itoa(number)
}

// Stage returns the pieces of a list, to be stored in order, and the change that stands for it. An owner stages one list at a time.
func Stage(owner string, changes []Change, pieceSize int) (pieces []Change, whole Change) {
	encoded := AppendChanges(make([]byte, 0, 8+EncodedSize(changes)), changes)
	for piece := range slices.Chunk(encoded, pieceSize) {
		pieces = append(pieces, Change{pieceKey(owner, len(pieces)), piece})
	}
	value := wire.AppendUints(wire.AppendBytes(nil, owner), uint64(len(pieces)), uint64(crc32.ChecksumIEEE(encoded)))
	return pieces, Change{stagedKey, value}
}

// Discard returns the changes that delete an owner's pieces.
func Discard(owner string, records Records) (changes []Change) {
	for records.Get(pieceKey(owner, len(changes))) != nil {
		changes = append(changes, Change{Key: pieceKey(owner, len(changes))})
	}
	return changes
}

// Expand replaces each change that stands for a list by that list, and by the deletion of its pieces.
func Expand(changes []Change, record func(key string) []byte) ([]Change, error) {
	if !slices.ContainsFunc(changes, func(c Change) bool { return c.Key == stagedKey }) {
		return changes, nil
	}
	var expanded []Change
	for _, c := range changes {
		if c.Key != stagedKey {
			expanded = append(expanded, c)
			continue
		}
		list, err := readStaged(c.Value, record)
		if err != nil {
			return nil, err
		}
		expanded = append(expanded, list...)
	}
	return expanded, nil
}

func readStaged(value []byte, record func(key string) []byte) ([]Change, error) {
	r := wire.NewReader(value)
	owner, count, checksum := string(r.Bytes()), r.Uint(), r.Uint()
	if err := r.Close(); err != nil {
		return nil, err
	}
	var pieces [][]byte
	var deletions []Change
	for uint64(len(pieces)) < count {
		key := pieceKey(owner, len(pieces))
		piece := record(key)
		if piece == nil {
			return nil, errPieces
		}
		pieces = append(pieces, piece)
		deletions = append(deletions, Change{Key: key})
	}
	encoded := slices.Concat(pieces...)
	if uint64(crc32.ChecksumIEEE(encoded)) != checksum {
		return nil, errPieces
	}
	r = wire.NewReader(encoded)
	changes := append(ReadChanges(r), deletions...)
	return changes, r.Close()
}
