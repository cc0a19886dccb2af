package forward

import (
	"context"
	"encoding/binary"
	"hash/crc32"
	"os"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/ipfix"
	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/util/idle"
)

// ipfixSink writes RFC 5655 files. Each is a transport session of its own.
type ipfixSink struct {
	*Upstream
	series  series
	encoder ipfixEncoder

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
	err error
}

func (u *Upstream) openIPFIXFile(_ context.Context, to target) (sink, error) {
	s := &ipfixSink{Upstream: u, series: newSeries(to.url.Path, u.cfg.IPFIX.Keep), wake: make(chan struct{}, 1)}
	number, last, err := s.series.recover()
	if err != nil {
		return nil, err
	}
	if s.number = number; len(u.cursor.Note()) == 8 {
		s.number = max(number, binary.BigEndian.Uint64(u.cursor.Note()))
	}
	written, err := last.reached(u.cursor)
	if err != nil {
		return nil, err
	}
	s.encoder = u.newIPFIXEncoder(ipfix.MaxMessageSize, s.take)
	return s, u.confirm(written, s.note(), 0)
}

func (s *ipfixSink) note() []byte {
	if s.number == 0 {
		return nil
	}
	return binary.BigEndian.AppendUint64(nil, s.number)
}

// broken makes the courier flush, which rotates an idle file that is due.
func (s *ipfixSink) broken() <-chan struct{} { return s.wake }

func (s *ipfixSink) put(e buffer.Entry) (int, error) {
	// The parts of a location stay in one file.
	if s.full() && !location.Is(e.Layout, s.env.Enterprise) {
		s.rotate()
	}
	before := s.size()
	if s.encoder.Add(e.Reading) != nil {
		s.rotate()
		before = 0
		_ = s.encoder.Add(e.Reading) // A new session takes any reading.
	}
	s.next.stream, s.next.run, s.next.offset, s.unsynced = s.cursor.Stream(), e.Run, e.Offset, true
	return int(max(s.size()-before, 1)), s.err
}

func (s *ipfixSink) size() int64 { return s.next.end + int64(len(s.out)+s.encoder.Size()) }

func (s *ipfixSink) full() bool {
	return s.cfg.IPFIX.RotateSize > 0 && s.size() >= s.cfg.IPFIX.RotateSize
}

// take is where the encoder's messages go.
func (s *ipfixSink) take(p aggregate.Packet) {
	if len(s.out) >= sinkBatch {
		s.write()
	}
	s.out = append(s.out, p.Bytes...)
}

func (s *ipfixSink) write() {
	if s.file == nil && s.err == nil {
		s.create()
	}
	if s.err == nil {
		_, s.err = s.file.Write(s.out)
	}
	s.next.end, s.sum = s.next.end+int64(len(s.out)), crc32.Update(s.sum, crc32.IEEETable, s.out)
	s.out = s.out[:0]
}

func (s *ipfixSink) create() {
	if s.file, s.err = s.series.create(s.number + 1); s.err != nil {
		return
	}
	if s.number++; s.cfg.IPFIX.RotateEvery > 0 {
		s.rotateAt = time.Now().Add(s.cfg.IPFIX.RotateEvery)
		s.timer = time.AfterFunc(s.cfg.IPFIX.RotateEvery, func() {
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
	if s.write(); s.err == nil {
		s.err = s.file.Sync()
	}
	if s.err == nil {
		s.err = checkName(s.file)
	}
	if s.err == nil {
		s.synced, s.unsynced, s.sum = c, false, 0
		// A file can be finished, and taken away, although the next one fails.
		s.err = s.confirm(c.offset+1, s.note(), 0)
	}
}

func (s *ipfixSink) flush() ([]byte, error) {
	if s.sync(); s.full() || !s.rotateAt.IsZero() && !time.Now().Before(s.rotateAt) {
		s.rotate()
	}
	return s.note(), s.err
}

func (s *ipfixSink) rotate() {
	if s.sync(); s.err == nil {
		s.err = s.finish()
	}
	s.encoder.Forget()
}

// finish keeps only what was synced, so a failed write leaves no half message.
func (s *ipfixSink) finish() error {
	if s.file == nil {
		return nil
	}
	if s.timer != nil {
		s.timer.Stop()
	}
	err := s.series.finish(s.file, s.number, s.synced.end)
	s.file, s.rotateAt, s.synced, s.next = nil, time.Time{}, checkpoint{}, checkpoint{}
	// Once the file is taken away, only the cursor knows what it held.
	s.cursor.Hurry()
	return err
}

func (s *ipfixSink) close() { _ = s.finish() } // The next session finishes what is left.
