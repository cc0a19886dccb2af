package ingest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/util/durable"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/internal/util/problem"
	"github.com/tinyipfix/concentrator/policy"
)

// A state file is stateMagic, the identity(8), for each meter its key and record
// with their lengths(1, 2), and a CRC-32 of all that.
const (
	stateMagic   = "concentrator state 1\n"
	maxStateSize = 256 * 1024
)

// Writes wear the flash, and a scan of the meters blocks the listeners, so both are spaced out.
const (
	shortestPause = time.Second
	longestPause  = time.Hour
	// After a scan comes a pause scanPauseFactor times as long, which keeps scanning to about 1%
	// of the time.
	scanPauseFactor = 100
)

// stateFile keeps buffer.state_file up to date.
type stateFile struct {
	pipeline *Pipeline
	path     string
	written  SavedState
	// unsaved is what the last scan found, if that differs from the file. stale says that the file
	// has a template which its meter has since replaced, so a write is urgent.
	unsaved *SavedState
	stale   bool

	// collector and changes are as the last scan found them.
	collector *collect.Collector
	changes   uint64
	nextScan  time.Time
	limiter   writeLimiter

	failure problem.Condition
}

// writeLimiter doubles the pause after each write, so that meters that start one
// after another are soon saved, and a flood of senders costs one write an hour.
type writeLimiter struct {
	last   time.Time
	pause  time.Duration
	urgent policy.Allowance
}

func (r *writeLimiter) next() time.Time { return r.last.Add(r.pause) }

func (r *writeLimiter) allow(now time.Time, urgent bool) bool {
	if now.Before(r.next()) {
		r.urgent.Interval, r.urgent.Burst = longestPause, 5
		return urgent && r.urgent.Take(now)
	}
	if now.Sub(r.last) > 2*longestPause {
		r.pause = 0
	}
	r.last = now
	r.pause = min(max(2*r.pause, shortestPause), longestPause)
	return true
}

// update writes the file if it is out of date and the limiter allows a write. It returns when
// to call it again, or the zero time if the next commit is soon enough.
func (f *stateFile) update(now time.Time) time.Time {
	if now.Before(f.nextScan) {
		return f.nextScan
	}
	f.resetIfDeleted()
	scanned := f.scan()
	if scanned {
		f.nextScan = now.Add(min(max(scanPauseFactor*time.Since(now), shortestPause), time.Minute))
	}
	if f.unsaved != nil && f.limiter.allow(now, f.stale) {
		f.write()
	}
	if f.unsaved != nil {
		return f.limiter.next()
	}
	return time.Time{}
}

// resetIfDeleted makes the next scan treat a deleted file as out of date.
func (f *stateFile) resetIfDeleted() {
	if f.unsaved != nil {
		return
	}
	if _, err := os.Stat(f.path); errors.Is(err, fs.ErrNotExist) {
		f.written, f.collector = SavedState{}, nil
	}
}

// scan compares the meters with the file. It reports false if it skipped that because no meter
// has changed.
func (f *stateFile) scan() (scanned bool) {
	var s SavedState
	f.pipeline.cfg.Ring.Stage(func(b *buffer.Batch) {
		// A reload makes a new collector, which counts from 0.
		if c := f.pipeline.collector; c != f.collector || c.Changes() != f.changes {
			f.collector, f.changes = c, c.Changes()
			scanned = true
			s = currentState(f.pipeline.cfg.Ring, b)
		}
	})
	if !scanned {
		return false
	}
	s.sort()
	data := s.encode()
	f.unsaved, f.stale = nil, false
	if !bytes.Equal(data, f.written.encode()) {
		fitting, _ := parseState(data) // It was just encoded, so it parses.
		f.unsaved = &fitting
		f.stale = s.contradicts(f.written)
	} else {
		f.failure.Set("")
	}
	return true
}

func (f *stateFile) write() {
	if err := replaceFile(f.path, f.unsaved.encode()); err != nil {
		f.stale = false // Trying again at once is no use.
		f.pipeline.cfg.Log.Warn().Err(err).
			Msg("cannot write buffer.state_file; after a power cut, meters must send their templates again")
		f.failure.Set(fmt.Sprintf("cannot be written (%v), so a power cut may lose the node's identity and the meters' templates; "+
			"free some space, or choose another path", err))
		return
	}
	f.failure.Set("")
	f.written, f.unsaved = *f.unsaved, nil
}

// SavedState is the content of a state file: the buffer's identity, and each meter's key and
// record.
type SavedState struct {
	Identity buffer.Identity
	meters   [][2][]byte
}

func currentState(ring *buffer.Ring, b *buffer.Batch) SavedState {
	s := SavedState{Identity: ring.Identity()}
	// What cannot be read cannot be saved, and the buffer reports its own damage.
	_ = collect.Export(b, func(key, record []byte) { s.meters = append(s.meters, [2][]byte{key, record}) })
	return s
}

// sort puts established meters first, in case not all fit.
func (s SavedState) sort() {
	order.Sort(s.meters, func(a, b [2][]byte) int {
		if rank := int(b[1][0]) - int(a[1][0]); rank != 0 {
			return rank
		}
		return bytes.Compare(a[0], b[0])
	})
}

// contradicts reports whether some meter's record has changed in a way that makes the old one
// wrong. A change of its first byte, the probation state, does not count, and neither does a
// template added at the end.
func (s SavedState) contradicts(old SavedState) bool {
	was := make(map[string][]byte, len(old.meters))
	for _, m := range old.meters {
		was[string(m[0])] = m[1]
	}
	return slices.ContainsFunc(s.meters, func(m [2][]byte) bool {
		record := was[string(m[0])]
		return len(record) > 0 && !bytes.HasPrefix(m[1][1:], record[1:])
	})
}

func (s SavedState) encode() []byte {
	dst := binary.BigEndian.AppendUint64([]byte(stateMagic), uint64(s.Identity))
	for _, m := range s.meters {
		if len(dst)+3+len(m[0])+len(m[1])+crc32.Size <= maxStateSize {
			dst = binary.BigEndian.AppendUint16(append(dst, byte(len(m[0]))), uint16(len(m[1])))
			dst = append(append(dst, m[0]...), m[1]...)
		}
	}
	return binary.BigEndian.AppendUint32(dst, crc32.ChecksumIEEE(dst))
}

func parseState(data []byte) (s SavedState, ok bool) {
	end := len(data) - crc32.Size
	if end < len(stateMagic)+8 || !bytes.HasPrefix(data, []byte(stateMagic)) ||
		binary.BigEndian.Uint32(data[end:]) != crc32.ChecksumIEEE(data[:end]) {
		return s, false
	}
	s.Identity = buffer.Identity(binary.BigEndian.Uint64(data[len(stateMagic):]))
	for rest := data[len(stateMagic)+8 : end]; len(rest) >= 3; {
		keyEnd := 3 + int(rest[0])
		recordEnd := keyEnd + int(binary.BigEndian.Uint16(rest[1:]))
		if recordEnd > len(rest) {
			break
		}
		s.meters = append(s.meters, [2][]byte{rest[3:keyEnd], rest[keyEnd:recordEnd]})
		rest = rest[recordEnd:]
	}
	return s, true
}

// ReadStateFile reads buffer.state_file. It returns an empty state if the file is missing or
// damaged.
func ReadStateFile(path string, log zerolog.Logger) SavedState {
	file, err := os.Open(path)
	var data []byte
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(file, maxStateSize+1))
		err = errors.Join(err, file.Close())
	}
	s, ok := parseState(data)
	if !ok && !errors.Is(err, fs.ErrNotExist) {
		log.Warn().Str("file", path).Err(err).Msg("buffer.state_file is unreadable or damaged; it will be written anew")
	}
	return s
}

// Restore puts the meters from the state file into the buffer, unless it has them
// already. Call it before Load.
func (p *Pipeline) Restore(s SavedState) {
	p.cfg.Ring.Stage(s.restore)
	if p.cfg.StateFile != "" {
		p.ram.file.written = s
	}
}

func (s SavedState) restore(b *buffer.Batch) {
	for _, m := range s.meters {
		collect.Import(b, m[0], m[1])
	}
}

// replaceFile writes a file atomically, so that a power cut leaves either the old content or
// the new.
func replaceFile(path string, data []byte) error {
	if err := durable.MakeParentDirs(path); err != nil {
		return err
	}
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	err = errors.Join(err, file.Sync(), file.Close())
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return durable.SyncParentDir(path)
}
