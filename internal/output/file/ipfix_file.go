package file

import (
	"context"
	"encoding/binary"
	"hash/crc32"
	"net/netip"
	"os"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/ipfix"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/output/sink"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// RotationKeys are the config keys for the fields of Rotation.
var RotationKeys = []string{"rotate_size", "rotate_every", "keep"}

// Rotation says when an IPFIX file is finished, and how many finished files are kept.
// Each field is unlimited if zero.
type Rotation struct {
	Size  int64
	Every time.Duration
	Keep  int
}

// ipfixSink writes RFC 5655 files. Each is a transport session of its own.
type ipfixSink struct {
	env      sink.Env
	rotation Rotation
	series   series
	encoder  *ipfix.Encoder

	// number is that of the open file, or else of the last. It is the cursor's
	// note, so that a name is not used again when the files have been taken away.
	number uint64
	file   *os.File
	// At rotateAt, which may be zero, the timer sends on wake.
	rotateAt time.Time
	timer    *time.Timer
	wake     chan struct{}

	// synced is the file's last checkpoint, and next the one to come. unsynced says
	// that there are readings between them.
	synced, next checkpoint
	unsynced     bool
	// out holds the last messages. sum is the checksum of the batch before them.
	out []byte
	sum uint32
	// err is the first error. It is kept because the encoder calls write through a
	// callback that cannot return one. Nothing is written once it is set.
	err error
}

// IPFIX returns the opener for numbered IPFIX files, which are named after the URL's path.
func IPFIX(rotation Rotation, env sink.Env) sink.Opener {
	return func(_ context.Context, url transport.URL, _ netip.AddrPort) (sink.Sink, error) {
		return openIPFIX(url.Path, rotation, env)
	}
}

func openIPFIX(path string, rotation Rotation, env sink.Env) (sink.Sink, error) {
	s := &ipfixSink{env: env, rotation: rotation, series: newSeries(path, rotation.Keep), wake: make(chan struct{}, 1)}
	number, last, err := s.series.recover()
	if err != nil {
		return nil, err
	}
	s.number = number
	if len(env.Cursor.Note()) == 8 {
		s.number = max(number, binary.BigEndian.Uint64(env.Cursor.Note()))
	}
	written, err := last.reached(env.Cursor)
	if err != nil {
		return nil, err
	}
	options := env.IPFIX
	options.Size = ipfix.MaxMessageSize
	s.encoder = ipfix.NewEncoder(options, s.appendMessage)
	return s, env.Confirm(written, s.note())
}

func (s *ipfixSink) note() []byte {
	if s.number == 0 {
		return nil
	}
	return binary.BigEndian.AppendUint64(nil, s.number)
}

// NeedsFlush signals when the file is due for rotation, so that an idle one is rotated too.
func (s *ipfixSink) NeedsFlush() <-chan struct{} { return s.wake }

func (s *ipfixSink) Put(e buffer.Entry) (int, error) {
	// The parts of a location stay in one file.
	if s.full() && !location.IsRecord(e.Layout, s.env.IPFIX.Enterprise) {
		s.rotate()
	}
	before := s.size()
	if err := s.encoder.Add(e.Reading); err != nil {
		s.rotate()
		before = 0
		_ = s.encoder.Add(e.Reading) // A new session takes any reading.
	}
	s.next.stream, s.next.run, s.next.offset = s.env.Cursor.Stream(), e.Run, e.Offset
	s.unsynced = true
	return int(max(s.size()-before, 1)), s.err
}

func (s *ipfixSink) size() int64 { return s.next.end + int64(len(s.out)+s.encoder.Size()) }

func (s *ipfixSink) full() bool {
	return s.rotation.Size > 0 && s.size() >= s.rotation.Size
}

// appendMessage receives the encoder's messages.
func (s *ipfixSink) appendMessage(message []byte, _ int) {
	if len(s.out) >= sink.MaxBatch {
		s.write()
	}
	s.out = append(s.out, message...)
}

func (s *ipfixSink) write() {
	if s.file == nil && s.err == nil {
		s.create()
	}
	if s.err == nil {
		_, s.err = s.file.Write(s.out)
	}
	s.next.end += int64(len(s.out))
	s.sum = crc32.Update(s.sum, crc32.IEEETable, s.out)
	s.out = s.out[:0]
}

func (s *ipfixSink) create() {
	s.file, s.err = s.series.create(s.number + 1)
	if s.err != nil {
		return
	}
	s.number++
	if s.rotation.Every > 0 {
		s.rotateAt = time.Now().Add(s.rotation.Every)
		s.timer = time.AfterFunc(s.rotation.Every, func() {
			idle.Wake(s.wake)
		})
	}
}

// sync ends the batch with a checkpoint, and confirms it once it is on disk.
func (s *ipfixSink) sync() {
	if !s.unsynced {
		return
	}
	s.encoder.Flush()
	s.encoder.Checkpoint()
	c := s.next
	c.start, c.end = s.synced.end, c.end+int64(len(s.out))
	c.put(s.out, s.sum)
	s.write()
	if s.err == nil {
		s.err = s.file.Sync()
	}
	if s.err == nil {
		s.err = checkName(s.file)
	}
	if s.err == nil {
		s.synced = c
		s.unsynced = false
		s.sum = 0
		// Confirm here and not only after Flush: this file may be finished and moved away
		// even if the next one fails.
		s.err = s.env.Confirm(c.offset+1, s.note())
	}
}

func (s *ipfixSink) Flush() ([]byte, error) {
	s.sync()
	if s.full() || !s.rotateAt.IsZero() && !time.Now().Before(s.rotateAt) {
		s.rotate()
	}
	return s.note(), s.err
}

func (s *ipfixSink) rotate() {
	s.sync()
	if s.err == nil {
		s.err = s.finish()
	}
	s.encoder.Forget()
}

// finish closes the file. It keeps only what was synced, so a failed write leaves no half message.
func (s *ipfixSink) finish() error {
	if s.file == nil {
		return nil
	}
	if s.timer != nil {
		s.timer.Stop()
	}
	err := s.series.finish(s.file, s.number, s.synced.end)
	s.file = nil
	s.rotateAt = time.Time{}
	s.synced, s.next = checkpoint{}, checkpoint{}
	// Save the cursor soon: once the file is moved away, nothing else records what it held.
	s.env.Cursor.Hurry()
	return err
}

func (s *ipfixSink) Close() { _ = s.finish() } // The next session finishes what is left.
