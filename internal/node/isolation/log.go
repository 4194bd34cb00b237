// Package isolation has the parts of isolated operation that need no node around them.
//
// log.go is the local log, to which an isolated shard and the directory's overlay commit, and term.go gives a shard
// its terms on it. outage.go says when a Raft group counts as lost, and host.go which node then serves a shard.
package isolation

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"holdfast/cluster"
	"holdfast/internal/platform/wake"
)

const (
	// FileName is that of the log, in the data directory. The file exists only while it holds something.
	FileName = "isolation.db"
	// maxWait is how long a write waits for the disk. A disk that hangs or fails costs durability, and never an emergency.
	maxWait = 500 * time.Millisecond
	// retryInterval follows a write that has failed.
	retryInterval = time.Second
)

// Log holds named tables of records, in memory and in one file. It is safe for concurrent use.
type Log struct {
	path   string
	logger *slog.Logger
	dirty  wake.Signal
	stop   func()
	db     *bbolt.DB // Only the writer uses it. It is nil while there is no file.

	mu           sync.Mutex
	tables       map[string]map[string][]byte
	unwritten    map[recordKey]bool
	written      chan struct{} // Closed when the next write to the file has ended.
	writingSince time.Time     // Zero between writes.
	err          error
}

type recordKey struct{ table, key string }

// OpenLog reads the log of a data directory, if it has one. One that cannot be read is set aside, so that the node still starts.
func OpenLog(dir string, logger *slog.Logger) (*Log, error) {
	l := &Log{
		path: filepath.Join(dir, FileName), logger: logger, dirty: wake.NewSignal(),
		tables: map[string]map[string][]byte{}, unwritten: map[recordKey]bool{}, written: make(chan struct{}),
	}
	if err := l.read(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		logger.Error("cannot read what this node did in isolation, so that is not merged", "kept_as", l.path+".damaged", "cause", err)
		clear(l.tables)
		if err := errors.Join(l.closeFile(), os.Rename(l.path, l.path+".damaged")); err != nil {
			return nil, err
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	var writer sync.WaitGroup
	writer.Go(func() { l.runWriter(ctx) })
	l.stop = func() {
		cancel()
		writer.Wait()
	}
	l.dirty.Raise() // A crash may have left a file with nothing in it.
	return l, nil
}

func (l *Log) read() (err error) {
	if _, err := os.Stat(l.path); err != nil {
		return err
	}
	defer func() {
		if cause := recover(); cause != nil { // That is how bbolt reports a damaged page.
			err = fmt.Errorf("%v", cause)
		}
	}()
	if err := l.openFile(); err != nil {
		return err
	}
	return l.db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(name []byte, bucket *bbolt.Bucket) error {
			return bucket.ForEach(func(key, value []byte) error {
				l.set(string(name), cluster.Change{Key: string(key), Value: slices.Clone(value)})
				return nil
			})
		})
	})
}

func (l *Log) openFile() (err error) {
	l.db, err = bbolt.Open(l.path, 0o600, &bbolt.Options{NoFreelistSync: true, Timeout: time.Second})
	if err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(l.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (l *Log) closeFile() (err error) {
	if l.db != nil {
		err, l.db = l.db.Close(), nil
	}
	return err
}

// Close waits for what has been written.
func (l *Log) Close() { l.stop() }

// Err returns why the last write to the file failed, or nil.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err
}

// Has reports whether a table has any records.
func (l *Log) Has(table string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.tables[table]) > 0
}

// Records returns those of a table, sorted by key. Do not modify the values.
func (l *Log) Records(table string) (records []cluster.Change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(l.tables[table])) {
		records = append(records, cluster.Change{Key: key, Value: l.tables[table][key]})
	}
	return records
}

// Write changes a table all at once, and keeps the values. It does not block. Call what it returns to wait for the disk.
func (l *Log) Write(table string, changes []cluster.Change) (await func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range changes {
		l.set(table, c)
		l.unwritten[recordKey{table, c.Key}] = true
	}
	l.dirty.Raise()
	written := l.written
	if l.err != nil || !l.writingSince.IsZero() && time.Since(l.writingSince) > maxWait {
		return func() {}
	}
	return func() {
		select {
		case <-written:
		case <-time.After(maxWait):
		}
	}
}

// Drop deletes a table.
func (l *Log) Drop(table string) {
	records := l.Records(table)
	for i := range records {
		records[i].Value = nil
	}
	l.Write(table, records)()
}

func (l *Log) set(table string, c cluster.Change) {
	if c.Value == nil {
		delete(l.tables[table], c.Key)
		if len(l.tables[table]) == 0 {
			delete(l.tables, table)
		}
		return
	}
	if l.tables[table] == nil {
		l.tables[table] = map[string][]byte{}
	}
	l.tables[table][c.Key] = c.Value
}

func (l *Log) runWriter(ctx context.Context) {
	var retry <-chan time.Time
	for isClosing := false; !isClosing; {
		select {
		case <-l.dirty:
		case <-retry:
		case <-ctx.Done():
			isClosing = true
		}
		retry = nil
		if !l.flush() {
			retry = time.After(retryInterval)
		}
	}
	if err := l.closeFile(); err != nil {
		l.logger.Warn("closing the log of isolated operation", "cause", err)
	}
}

// flush writes all that waits in one transaction, and reports whether it could.
func (l *Log) flush() bool {
	l.mu.Lock()
	changes := make(map[recordKey][]byte, len(l.unwritten))
	for at := range l.unwritten {
		changes[at] = l.tables[at.table][at.key]
	}
	isEmpty, written := len(l.tables) == 0, l.written
	l.unwritten, l.written, l.writingSince = map[recordKey]bool{}, make(chan struct{}), time.Now()
	l.mu.Unlock()
	defer close(written)

	err := l.store(changes, isEmpty)

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil && l.err == nil {
		l.logger.Error("cannot store what happens in isolation; it is served, but a restart would lose it", "cause", err)
	}
	l.err, l.writingSince = err, time.Time{}
	for at := range changes {
		if err != nil {
			l.unwritten[at] = true
		}
	}
	return err == nil
}

func (l *Log) store(changes map[recordKey][]byte, isEmpty bool) error {
	if isEmpty {
		err := errors.Join(l.closeFile(), os.Remove(l.path))
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}
	if len(changes) == 0 {
		return nil
	}
	if l.db == nil {
		if err := l.openFile(); err != nil {
			return err
		}
	}
	return l.db.Update(func(tx *bbolt.Tx) error {
		for at, value := range changes {
			if err := storeRecord(tx, at, value); err != nil {
				return err
			}
		}
		return nil
	})
}

func storeRecord(tx *bbolt.Tx, at recordKey, value []byte) error {
	bucket, err := tx.CreateBucketIfNotExists([]byte(at.table))
	switch {
	case err != nil:
		return err
	case value == nil:
		return bucket.Delete([]byte(at.key))
	}
	return bucket.Put([]byte(at.key), value)
}
