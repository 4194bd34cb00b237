package audit

import (
	"bufio"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"holdfast/internal/model"
)

// An archive is a whole trail, to go with a backup. It is gzip, whose checksum guards it, of a line with the number of shards.
// Each chunk follows as its shard and its length, in four bytes each, and its bytes.

const archiveHeader = "holdfast audit trail 1, of %d shards\n"

// WriteArchive takes each shard from the store that has got furthest in it. After an error the archive is left unfinished.
func WriteArchive(to io.Writer, stores ...*Store) error {
	w, _ := gzip.NewWriterLevel(to, gzip.BestSpeed) // The level is valid.
	fmt.Fprintf(w, archiveHeader, stores[0].Shards())
	for shard := range stores[0].Shards() {
		furthest := slices.MaxFunc(stores, func(a, b *Store) int { return int(a.Next(shard) - b.Next(shard)) })
		for c, err := range furthest.Chunks(shard, 0, time.Time{}) {
			if err != nil {
				return err
			}
			data, _ := c.MarshalVT() // The generated code has no failing path.
			head := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(shard)), uint32(len(data)))
			if _, err := w.Write(append(head, data...)); err != nil {
				return err
			}
		}
	}
	return w.Close()
}

var errArchive = errors.New("the audit trail is damaged, or cut short")

// ReadArchive gives each chunk of a cluster with so many shards to a function.
func ReadArchive(from io.Reader, shards int, each func(shard int, c *model.AuditChunk) error) error {
	var has int
	unpacked, err := gzip.NewReader(from)
	var in *bufio.Reader
	if err == nil {
		in = bufio.NewReader(unpacked)
		line, _ := in.ReadSlice('\n')
		_, err = fmt.Sscanf(string(line), archiveHeader, &has)
	}
	if err != nil {
		return errors.New("it is not an audit trail that 'holdfast backup --audit' saved")
	}
	if has != shards {
		return fmt.Errorf("the audit trail has %d shards, and the backup %d", has, shards)
	}
	for head := make([]byte, frameHead); ; {
		if _, err := io.ReadFull(in, head); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return errArchive
		}
		shard, length := binary.BigEndian.Uint32(head), int64(binary.BigEndian.Uint32(head[4:]))
		data, err := io.ReadAll(io.LimitReader(in, min(length, maxFrame)))
		c := &model.AuditChunk{}
		if err != nil || int64(len(data)) != length || shard >= uint32(shards) || c.UnmarshalVT(data) != nil {
			return errArchive
		}
		if err := each(int(shard), c); err != nil {
			return err
		}
	}
}

// CheckArchive makes sure that an archive is whole, and is of the cluster whose shards had these last chunks. Some may be nil.
func CheckArchive(from io.Reader, last []*model.AuditChunk) error {
	return ReadArchive(from, len(last), func(shard int, c *model.AuditChunk) error {
		if own := last[shard]; own != nil && c.First < own.End() && own.First < c.End() && !c.EqualVT(own) {
			return errors.New("the audit trail is of another cluster than the backup")
		}
		return nil
	})
}

// Restore takes in an archive up to each shard's last chunk. A restored shard numbers its events on from there,
// so a later event of the old cluster would take the place of a new one.
func (s *Store) Restore(from io.Reader, last []*model.AuditChunk) error {
	const batchEvents = 10_000
	var batch []*model.AuditChunk
	var current, events int
	flush := func() error {
		err := s.Append(current, batch)
		batch, events = nil, 0
		return err
	}
	err := ReadArchive(from, len(last), func(shard int, c *model.AuditChunk) error {
		if shard != current || events >= batchEvents {
			if err := flush(); err != nil {
				return err
			}
		}
		current = shard
		if last[shard] != nil && c.End() <= last[shard].End() {
			batch, events = append(batch, c), events+len(c.Events)
		}
		return nil
	})
	return errors.Join(err, flush())
}
