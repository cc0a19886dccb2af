package buffer

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

var (
	// ErrLocked means that another process has the file open.
	ErrLocked = errors.New("in use by another process")
	// ErrNewerFormat means that a later release wrote the file.
	ErrNewerFormat = boltfile.ErrNewerFormat
	// ErrDamaged means that part of the file cannot be read.
	ErrDamaged = boltfile.ErrDamaged

	errLocked = fmt.Errorf("%w: stop that one, or choose another path", ErrLocked)
)

const (
	formatVersion = 1
	pageSize      = boltfile.PageSize
	lockWait      = time.Second

	// newSuffix marks a file until it is complete, so that a power cut leaves either the
	// old file or the new one.
	newSuffix = ".new"
)

var (
	// keyLabel holds the format version and the identity, in both layout tables.
	keyLabel = []byte("label")
	// keyPad holds padding that makes the copy of the layouts too large to be stored
	// inline in the root's page. Otherwise one damaged page could lose both copies, and
	// the root is at most risk: every commit moves it, mostly to the end of the file.
	keyPad  = []byte("pad")
	keyHead = []byte("head")
)

func random() uint64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // It never fails.
	return binary.BigEndian.Uint64(b[:])
}

func fileSize(path string) Size {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return Size(info.Size())
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// followLinks resolves symbolic links, so that renaming a new file to the result replaces
// the target and keeps the link.
func followLinks(path string) string {
	for range 8 {
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			dir, _ := filepath.Split(path)
			target = dir + target // filepath.Join would resolve ".." wrongly if dir has a link.
		}
		path = target
	}
	return path
}

// isAt reports whether the path leads to the file. For a nil file it reports whether
// nothing exists at the path.
func isAt(file *os.File, path string) bool {
	there, err := os.Stat(path)
	if file == nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	info, _ := file.Stat()
	return err == nil && os.SameFile(info, there)
}

// openLocked opens a regular file and takes a shared or an exclusive lock on it. It waits
// up to lockWait for another process to release the lock.
func openLocked(path string, flag int, shared bool) (*os.File, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("this is not a regular file; name a file")
	}
	for deadline := time.Now().Add(lockWait); ; time.Sleep(lockWait / 20) {
		file, err := os.OpenFile(path, flag, 0o600)
		if err != nil {
			return nil, err
		}
		// The process that had the lock may have replaced the file meanwhile.
		err = lock(file, shared)
		if err == nil && isAt(file, path) {
			return file, nil
		}
		_ = file.Close() // Nothing was written.
		if err != nil && !errors.Is(err, ErrLocked) {
			return nil, err
		}
		if time.Now().After(deadline) {
			return nil, errLocked
		}
	}
}

// growthStep is how much the file grows at a time. bbolt's default of 16 MiB would stop
// growth far below the limit.
func growthStep(limit Size) Size { return min(limit/64/pageSize*pageSize, 256*KiB) }

// openBolt opens a file in bbolt. The file must be empty or have a checked freelist,
// because bbolt reads that at once.
func openBolt(file *os.File, limit Size) (db *bolt.DB, err error) {
	err = boltfile.Guard(func() (err error) {
		db, err = bolt.Open(file.Name(), 0o600, &bolt.Options{
			Timeout: lockWait, PageSize: pageSize, NoStatistics: true,
			OpenFile: func(string, int, os.FileMode) (*os.File, error) { return duplicate(file) },
		})
		return err
	})
	switch {
	case err == nil:
		db.AllocSize = int(growthStep(limit))
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, errLocked
	case errors.Is(err, syscall.EINVAL), errors.Is(err, syscall.ENODEV):
		return nil, fmt.Errorf("%w: this filesystem cannot map files into memory, as is the case with JFFS2 and overlays on it; "+
			"put the buffer on tmpfs (/tmp), a USB drive or UBIFS", err)
	}
	return db, err
}

func writeLabel(w *boltfile.Writer, id Identity) error {
	label := binary.BigEndian.AppendUint64([]byte{formatVersion}, uint64(id))
	return errors.Join(w.Put(boltfile.TableLayouts, keyLabel, label), w.Put(boltfile.TableLayoutsCopy, keyLabel, label),
		w.Put(boltfile.TableLayoutsCopy, keyPad, make([]byte, pageSize/4)))
}

// readLabel returns the identity, which is 0 if it is lost.
func readLabel(c boltfile.Contents) (Identity, error) {
	switch label, _ := boltfile.TableLayouts.Get(c, keyLabel); {
	case len(label) > 0 && label[0] > formatVersion:
		return 0, fmt.Errorf("%w: its format is %d and this release reads %d; upgrade, or move the file away",
			ErrNewerFormat, label[0], formatVersion)
	case len(label) == 9:
		return Identity(binary.BigEndian.Uint64(label[1:])), nil
	}
	return 0, nil
}
