package file

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"net/netip"
	"os"

	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/util/durable"
)

// fileSink appends JSON lines to a file, and opens the new file after a rotation.
//
// The cursor's note is the file's size at the confirmed reading, and a checksum
// of the bytes before that. After a crash the file may hold more. As long as those
// bytes are the lines that come next, they are not written again.
type fileSink struct {
	lineBatch
	path string
	file *os.File
	info os.FileInfo
	// size is where the lines that have been flushed end.
	size int64
	// written reads what the file held past size when it was opened, or is nil.
	written *bufio.Reader
	scratch []byte
}

// Lines returns the opener for JSON lines to a file, a named pipe or a device.
func Lines(env sink.Env) sink.Opener {
	return func(ctx context.Context, url transport.URL, _ netip.AddrPort) (sink.Sink, error) {
		return openLines(ctx, url.Path, env)
	}
}

func openLines(ctx context.Context, path string, env sink.Env) (sink.Sink, error) {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		return openStream(ctx, path, info.Mode(), env)
	}
	s := &fileSink{lineBatch: newLineBatch(env), path: path}
	if err := s.open(); err != nil {
		return nil, err
	}
	if note := env.Cursor.Note(); len(note) == fileNoteSize {
		s.size = int64(binary.BigEndian.Uint64(note))
		if s.size < 0 || s.size > s.info.Size() || !bytes.Equal(note, s.note()) {
			s.size = 0 // It was rotated.
		}
		s.written = bufio.NewReader(io.NewSectionReader(s.file, s.size, s.info.Size()-s.size))
	}
	// Save the note now, because even the first write can fail half way.
	if err := env.Confirm(0, s.note()); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

const (
	fileNoteSize = 8 + 4
	// fileTailSize is how many bytes the checksum covers, to detect a rotated file.
	fileTailSize = 512
)

func (s *fileSink) note() []byte {
	var tail [fileTailSize]byte
	n := min(s.size, fileTailSize)
	_, _ = s.file.ReadAt(tail[:n], s.size-n) // A file that was cut meanwhile will not match.
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, uint64(s.size)), crc32.ChecksumIEEE(tail[:n]))
}

func (s *fileSink) open() error {
	file, err := os.OpenFile(s.path, os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	if !info.Mode().IsRegular() {
		return errors.Join(sink.ErrReopen, file.Close()) // The next session opens it as a stream.
	}
	// Sync the folder, so that a new file survives a power cut. Not every system can do this.
	_ = durable.SyncParentDir(s.path)
	s.Close()
	s.file, s.info = file, info
	s.size = info.Size()
	s.written = nil
	return nil
}

func (s *fileSink) Close() {
	if s.file != nil {
		_ = s.file.Close() // Every confirmed line has been synced.
	}
}

func (s *fileSink) Flush() ([]byte, error) {
	if len(s.text) == 0 {
		return nil, nil
	}
	defer s.reset()
	arrived, err := s.write()
	if err != nil {
		return nil, errors.Join(err, s.confirmPart(arrived, s.note()))
	}
	return s.note(), nil
}

// write returns how many bytes of the batch are on disk, and moves size past them.
func (s *fileSink) write() (int, error) {
	found := s.matchWritten()
	whole := wholeLines(s.text[:found])
	if found > 0 {
		err := s.file.Sync()
		if err != nil {
			return 0, err
		}
	}
	s.size += int64(whole)
	if whole == len(s.text) {
		return whole, nil
	}
	var err error
	if found == whole {
		err = s.startLine()
	} else {
		_, err = s.file.Seek(0, io.SeekEnd) // The partial line is completed below, or removed.
	}
	if err != nil {
		return whole, err
	}
	n, err := appendLines(s.file, s.text[whole:], found-whole)
	s.size += int64(n)
	if err == nil {
		// The file may have been truncated just before the write.
		s.size, err = s.file.Seek(0, io.SeekCurrent)
	}
	return whole + n, err
}

// matchWritten returns how many bytes of the batch the file already has.
func (s *fileSink) matchWritten() (found int) {
	for s.written != nil && found < len(s.text) {
		line := s.text[found:]
		line = line[:bytes.IndexByte(line, '\n')+1]
		s.scratch = append(s.scratch[:0], line...)
		n, _ := io.ReadFull(s.written, s.scratch) // A short read is the end of the file.
		if !bytes.Equal(s.scratch[:n], line[:n]) {
			n = 0
		}
		found += n
		if n < len(line) {
			s.written = nil
		}
	}
	return found
}

// startLine follows a rotation, and ends a line that another writer left unfinished.
func (s *fileSink) startLine() error {
	now, err := os.Stat(s.path)
	if err != nil || !os.SameFile(now, s.info) {
		err = s.open()
		if err != nil {
			return err
		}
		now = s.info
	}
	s.size = now.Size()
	last := []byte{'\n'}
	_, _ = s.file.ReadAt(last, s.size-1) // An empty or unreadable file needs no newline.
	if last[0] == '\n' {
		return nil
	}
	n, err := s.file.WriteString("\n")
	s.size += int64(n)
	return err
}
