package forward

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/durable"
	"github.com/tinyipfix/concentrator/internal/jsonline"
)

// streamSink writes JSON lines to a writer that cannot be read back.
type streamSink struct {
	encoder *jsonline.Encoder
	out     io.Writer
	lines   []byte
}

func (u *Upstream) newLineEncoder() *jsonline.Encoder {
	return jsonline.NewEncoder(jsonline.Options{Catalogue: u.env.Catalogue, Enterprise: u.env.Enterprise, Name: u.env.MeterName})
}

func (u *Upstream) openStdout(context.Context, target) (sink, error) {
	return &streamSink{encoder: u.newLineEncoder(), out: u.env.Stdout}, nil
}

func (s *streamSink) put(e buffer.Entry) (int, error) {
	before := len(s.lines)
	if s.encoder.Shows(e.Reading, e.Housekeeping) {
		s.lines = s.encoder.Append(s.lines, e.Reading)
	}
	return len(s.lines) - before, nil
}

func (s *streamSink) flush() (_ []byte, err error) {
	if len(s.lines) > 0 {
		_, err = s.out.Write(s.lines)
		s.lines = s.lines[:0]
	}
	return nil, err
}

func (*streamSink) close() {}

// fileSink appends JSON lines to a file, and follows its name when it is rotated.
//
// The cursor's note is the file's size at the confirmed reading, and a checksum
// of the bytes before that. After a crash the file may hold more. As long as those
// bytes are the lines that come next, they are not written again.
type fileSink struct {
	streamSink
	path string
	file *os.File
	info os.FileInfo
	// size is where the lines that have been flushed end.
	size int64
	// written reads what the file held past size when it was opened, or is nil.
	written *bufio.Reader
	scratch []byte
}

func (u *Upstream) openFile(_ context.Context, to target) (sink, error) {
	s := &fileSink{streamSink: streamSink{encoder: u.newLineEncoder()}, path: to.url.Path}
	if err := s.open(); err != nil {
		return nil, err
	}
	if note := u.cursor.Note(); len(note) == fileNoteSize && s.info.Mode().IsRegular() {
		s.size = int64(binary.BigEndian.Uint64(note))
		if s.size < 0 || s.size > s.info.Size() || !bytes.Equal(note, s.note()) {
			s.size = 0 // It was rotated.
		}
		s.written = bufio.NewReader(io.NewSectionReader(s.file, s.size, s.info.Size()-s.size))
	}
	// The very first write can fail half way too.
	if err := u.confirm(0, s.note(), 0); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

const (
	fileNoteSize = 8 + 4
	// fileTailSize is how many bytes tell one file from its successor.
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
	// A power cut must not take a new file's name away. Not every system can do this.
	_ = durable.SyncName(s.path)
	s.close()
	s.file, s.out, s.info, s.size, s.written = file, file, info, info.Size(), nil
	return nil
}

func (s *fileSink) close() {
	if s.file != nil {
		_ = s.file.Close() // All that counts was synced.
	}
}

func (s *fileSink) flush() ([]byte, error) {
	if len(s.lines) == 0 {
		return nil, nil
	}
	if err := s.write(); err != nil {
		return nil, err
	}
	return s.note(), nil
}

func (s *fileSink) write() error {
	midLine := s.skipWritten()
	if len(s.lines) > 0 {
		now, err := os.Stat(s.path)
		if !midLine && (err != nil || !os.SameFile(now, s.info)) {
			if err := s.open(); err != nil {
				return err
			}
			now = s.info
		}
		if !midLine && s.endsMidLine(now.Size()) {
			s.lines = append([]byte{'\n'}, s.lines...)
		}
		if _, err := s.streamSink.flush(); err != nil || !s.info.Mode().IsRegular() {
			return err
		}
		if s.size, err = s.file.Seek(0, io.SeekCurrent); err != nil {
			return err
		}
	}
	return s.file.Sync()
}

// skipWritten takes from s.lines what the file already has, and reports whether
// that ended within a line.
func (s *fileSink) skipWritten() (midLine bool) {
	done := 0
	for s.written != nil && done < len(s.lines) {
		line := s.lines[done:]
		line = line[:bytes.IndexByte(line, '\n')+1]
		s.scratch = append(s.scratch[:0], line...)
		n, _ := io.ReadFull(s.written, s.scratch) // A short read is the end of the file.
		if !bytes.Equal(s.scratch[:n], line[:n]) {
			n = 0
		}
		if done += n; n < len(line) {
			s.written, midLine = nil, n > 0
		}
	}
	s.size += int64(done)
	s.lines = append(s.lines[:0], s.lines[done:]...)
	return midLine
}

func (s *fileSink) endsMidLine(size int64) bool {
	var last [1]byte
	if size == 0 || !s.info.Mode().IsRegular() {
		return false
	}
	n, _ := s.file.ReadAt(last[:], size-1) // Unreadable is as good as ended.
	return n == 1 && last[0] != '\n'
}
