package buffer

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var (
	// ErrLocked means that another process has the file open.
	ErrLocked = errors.New("in use by another process")
	// ErrNewerFormat means that a later release wrote the file.
	ErrNewerFormat = errors.New("written by a newer release")
	// ErrDamaged means that the structure of the file cannot be read.
	ErrDamaged = errors.New("the file is damaged")
)

const (
	formatVersion = 1
	// pageSize is fixed, because blocks are sized for it and a larger page, as
	// on a Raspberry Pi 5, would multiply what each commit writes.
	pageSize = 4096
	lockWait = time.Second
)

var (
	// keyLabel holds the format version and the identity, in both layout tables.
	keyLabel = []byte("label")
	keyHead  = []byte("head")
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

// isNew reports whether there is no file, or an empty one as touch leaves it.
func isNew(path string) bool {
	if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
		return info.Size() == 0
	}
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func openFile(path string, limit Size, id Identity) (*bolt.DB, error) {
	if isNew(path) {
		if err := createFile(path, cmp.Or(id, Identity(random()))); err != nil {
			return nil, err
		}
	}
	db, err := openBolt(path)
	if err != nil {
		return nil, err
	}
	// bbolt's default step of 16 MiB would stop growth far below the limit.
	db.AllocSize = int(growthStep(limit))
	return db, nil
}

func growthStep(limit Size) Size { return min(limit/64/pageSize*pageSize, 256*KiB) }

func openBolt(path string) (db *bolt.DB, err error) {
	err = guard(func() (err error) {
		db, err = bolt.Open(path, 0o600, &bolt.Options{Timeout: lockWait, PageSize: pageSize})
		return err
	})
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%w: stop that one, or choose another path", ErrLocked)
	case errors.Is(err, bolterrors.ErrInvalid), errors.Is(err, bolterrors.ErrChecksum):
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	case errors.Is(err, syscall.EINVAL), errors.Is(err, syscall.ENODEV):
		return nil, fmt.Errorf("%w: this filesystem cannot map files into memory, as is the case with JFFS2 and overlays on it; "+
			"put the buffer on tmpfs (/tmp), a USB drive or UBIFS", err)
	}
	return db, err
}

// createFile makes the file under another name first, so that a power cut
// leaves either none or a whole one.
func createFile(path string, id Identity) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	temp := path + ".new"
	if err := os.Remove(temp); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	db, err := openBolt(temp)
	if err != nil {
		_ = os.Remove(temp) // It may not exist.
		return err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		return errors.Join(writeLabel(tx, id), tableMeta.put(tx, keyHead, new(head).encode()))
	})
	if err = errors.Join(err, db.Close()); err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return replaceFile(temp, path)
}

// replaceFile renames a file and makes the new name durable.
func replaceFile(from, to string) error {
	if err := os.Rename(from, to); err != nil || runtime.GOOS == "windows" {
		return err
	}
	dir, err := os.Open(filepath.Dir(to))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func writeLabel(tx *bolt.Tx, id Identity) error {
	label := binary.BigEndian.AppendUint64([]byte{formatVersion}, uint64(id))
	_, err := tx.CreateBucketIfNotExists([]byte{byte(tableBlocks)})
	return errors.Join(err, tableLayouts.put(tx, keyLabel, label), tableLayoutsCopy.put(tx, keyLabel, label))
}

func readLabel(tx *bolt.Tx) (Identity, error) {
	label, ok := tableLayouts.get(tx, keyLabel)
	if !ok {
		label, _ = tableLayoutsCopy.get(tx, keyLabel)
	}
	return parseLabel(label)
}

func parseLabel(label []byte) (Identity, error) {
	switch {
	case len(label) > 0 && label[0] > formatVersion:
		return 0, fmt.Errorf("%w: its format is %d and this release reads %d; upgrade, or move the file away",
			ErrNewerFormat, label[0], formatVersion)
	case len(label) != 9:
		return 0, fmt.Errorf("%w: it has no readable format version", ErrDamaged)
	}
	return Identity(binary.BigEndian.Uint64(label[1:])), nil
}
