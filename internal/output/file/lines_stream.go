package file

import (
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"os"

	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/internal/transport"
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

// Stdout returns the opener for JSON lines to standard output.
func Stdout(env sink.Env) sink.Opener {
	return func(ctx context.Context, _ transport.URL, _ netip.AddrPort) (sink.Sink, error) {
		return openStdout(ctx, env)
	}
}

func openStdout(ctx context.Context, env sink.Env) (sink.Sink, error) {
	s := &streamSink{lineBatch: newLineBatch(env), write: env.Stdout.Write}
	file, ok := env.Stdout.(*os.File)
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
func openStream(ctx context.Context, path string, mode fs.FileMode, env sink.Env) (sink.Sink, error) {
	file, err := openStreamFile(path, mode)
	if err != nil {
		return nil, err
	}
	return &streamSink{lineBatch: newLineBatch(env), write: newStreamWriter(ctx, file, mode), opened: file}, nil
}

func (s *streamSink) Flush() ([]byte, error) {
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

func (s *streamSink) Close() {
	if s.opened != nil {
		_ = s.opened.Close() // Every confirmed line has arrived.
	}
}
