package file

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tinyipfix/concentrator/internal/util/durable"
)

// unfinished ends the name of the file that is being written.
const unfinished = ".part"

// series is the numbered files of one upstream. They have numbers and not times, so
// that they sort correctly on a node that has no clock.
type series struct {
	dir, prefix, extension string
	keep                   int
}

func newSeries(path string, keep int) series {
	extension := filepath.Ext(path)
	return series{filepath.Dir(path), strings.TrimSuffix(filepath.Base(path), extension) + "-", extension, keep}
}

func (s series) name(number uint64) string {
	return fmt.Sprintf("%s%010d%s", s.prefix, number, s.extension)
}

func (s series) path(number uint64) string { return filepath.Join(s.dir, s.name(number)) }

// numbers returns the sorted numbers of the files whose names end in the extra suffix.
func (s series) numbers(suffix string) (numbers []uint64, err error) {
	entries, err := os.ReadDir(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w; create this folder", err)
	}
	for _, entry := range entries {
		digits := strings.TrimSuffix(strings.TrimPrefix(entry.Name(), s.prefix), s.extension+suffix)
		if n, err := strconv.ParseUint(digits, 10, 63); err == nil && entry.Name() == s.name(n)+suffix {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers, err
}

func (s series) create(number uint64) (*os.File, error) {
	file, err := os.OpenFile(s.path(number)+unfinished, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o640)
	s.syncNames()
	return file, err
}

// checkName fails if an unfinished file was moved or deleted, as what is written
// to it may then reach nobody.
func checkName(file *os.File) error {
	opened, err := file.Stat()
	if err != nil {
		return err
	}
	named, err := os.Stat(file.Name())
	if err != nil || !os.SameFile(opened, named) {
		return fmt.Errorf("%s was moved or deleted while it was being written; take only files that do not end in %s",
			file.Name(), unfinished)
	}
	return nil
}

// syncNames syncs the folder, so that new names survive a power cut. Not every system can.
func (s series) syncNames() { _ = durable.SyncParentDir(s.path(0)) }

// finish closes a file, with only its first size bytes, under its final name.
func (s series) finish(file *os.File, number uint64, size int64) error {
	defer s.syncNames()
	if size == 0 {
		return errors.Join(file.Close(), os.Remove(file.Name()))
	}
	if err := errors.Join(file.Truncate(size), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), s.path(number)); err != nil || s.keep == 0 {
		return err
	}
	numbers, err := s.numbers("")
	for _, old := range numbers[:max(len(numbers)-s.keep, 0)] {
		if problem := os.Remove(s.path(old)); !errors.Is(problem, fs.ErrNotExist) {
			err = errors.Join(err, problem)
		}
	}
	return err
}

// recover finishes what a crash has left. It returns the highest number, and that
// file's last checkpoint.
func (s series) recover() (uint64, checkpoint, error) {
	numbers, err := s.numbers(unfinished)
	if err != nil {
		return 0, checkpoint{}, err
	}
	for _, number := range numbers {
		last, err := readCheckpoint(s.path(number) + unfinished)
		var file *os.File
		if err == nil {
			file, err = os.OpenFile(s.path(number)+unfinished, os.O_WRONLY, 0)
		}
		if err == nil {
			err = s.finish(file, number, last.end)
		}
		if err != nil {
			return 0, checkpoint{}, err
		}
	}
	numbers, err = s.numbers("")
	if err != nil || len(numbers) == 0 {
		return 0, checkpoint{}, err
	}
	newest := numbers[len(numbers)-1]
	last, _ := readCheckpoint(s.path(newest)) // The user may have changed it. At worst, readings are repeated.
	return newest, last, nil
}

func readCheckpoint(path string) (checkpoint, error) {
	file, err := os.Open(path)
	if err != nil {
		return checkpoint{}, err
	}
	defer func() { _ = file.Close() }() // It was only read.
	info, err := file.Stat()
	if err != nil {
		return checkpoint{}, err
	}
	return lastCheckpoint(file, info.Size())
}
