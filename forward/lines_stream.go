package forward

import (
	"context"
	"errors"
	"io/fs"
	"os"
)

// writeLines returns how many bytes of the whole lines in text have arrived. That
// is all of them, unless it fails.
type writeLines func(text []byte) (arrived int, err error)

// streamSink writes JSON lines to an output that cannot be read back: standard
// output, a pipe or a device.
type streamSink struct {
	lineBatch
	write writeLines
	// opened is the file to close, or nil.
	opened *os.File
}

func (u *Upstream) openStdout(ctx context.Context, _ target) (sink, error) {
	s := &streamSink{lineBatch: u.newLineBatch(), write: u.env.Stdout.Write}
	file, ok := u.env.Stdout.(*os.File)
	if !ok {
		return s, nil
	}
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.Mode().IsRegular():
		s.write = func(text []byte) (int, error) { return appendLines(file, text, 0) }
	default:
		s.write = newStreamWriter(ctx, file, info.Mode())
	}
	return s, nil
}

// openStream opens a named pipe or a device.
func (u *Upstream) openStream(ctx context.Context, path string, mode fs.FileMode) (sink, error) {
	file, err := openStreamFile(path, mode)
	if err != nil {
		return nil, err
	}
	return &streamSink{lineBatch: u.newLineBatch(), write: newStreamWriter(ctx, file, mode), opened: file}, nil
}

func (s *streamSink) flush() ([]byte, error) {
	if len(s.text) == 0 {
		return nil, nil
	}
	defer s.reset()
	arrived, err := s.write(s.text)
	if err != nil {
		return nil, errors.Join(err, s.confirmPart(arrived, nil))
	}
	return nil, nil
}

func (s *streamSink) close() {
	if s.opened != nil {
		_ = s.opened.Close() // All that counts has arrived.
	}
}
