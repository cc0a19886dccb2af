package daemon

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
	"github.com/tinyipfix/concentrator/policy"
)

// A state file is stateMagic, the identity(8), for each meter its key and record
// with their lengths(1, 2), and a CRC-32 of all that.
const (
	stateMagic   = "concentrator state 1\n"
	maxStateSize = 256 * 1024
)

// Writes wear flash, and looks hold up the listeners.
const (
	shortestPause = time.Second
	longestPause  = time.Hour
	// lookShare is how many times longer than a look the pause after it is.
	lookShare = 100
)

// stateFile keeps buffer.state_file up to date.
type stateFile struct {
	node    *Node
	path    string
	written savedState
	// unsaved is what the last look found, if that differs. misleads says that
	// the file has a template that its meter has replaced.
	unsaved  *savedState
	misleads bool

	// collector and changes are as the last look found them.
	collector *collect.Collector
	changes   uint64
	nextLook  time.Time
	ration    writeRation

	failure standingProblem
}

// writeRation doubles the pause after each write, so that meters that start one
// after another are soon saved, and a flood of senders costs one write an hour.
type writeRation struct {
	last   time.Time
	pause  time.Duration
	urgent policy.Allowance
}

func (r *writeRation) next() time.Time { return r.last.Add(r.pause) }

func (r *writeRation) take(now time.Time, urgent bool) bool {
	if now.Before(r.next()) {
		r.urgent.Interval, r.urgent.Burst = longestPause, 5
		return urgent && r.urgent.Take(now)
	}
	if now.Sub(r.last) > 2*longestPause {
		r.pause = 0
	}
	r.last, r.pause = now, min(max(2*r.pause, shortestPause), longestPause)
	return true
}

// tend writes the file if it is out of date and may be written. It returns when
// to come back, or the zero time if the next commit will do.
func (f *stateFile) tend(now time.Time) time.Time {
	if now.Before(f.nextLook) {
		return f.nextLook
	}
	f.noteIfMissing()
	if f.look() {
		f.nextLook = now.Add(min(max(lookShare*time.Since(now), shortestPause), time.Minute))
	}
	if f.unsaved != nil && f.ration.take(now, f.misleads) {
		f.write()
	}
	if f.unsaved != nil {
		return f.ration.next()
	}
	return time.Time{}
}

// noteIfMissing makes the next look find a file that has been deleted out of date.
func (f *stateFile) noteIfMissing() {
	if f.unsaved == nil && isMissing(f.path) {
		f.written, f.collector = savedState{}, nil
	}
}

// look compares the meters with the file, and reports false if it had no need to.
func (f *stateFile) look() (looked bool) {
	var s savedState
	f.node.ring.Stage(func(b *buffer.Batch) {
		// A reload makes a new collector, which counts from 0.
		if c := f.node.collector; c != f.collector || c.Changes() != f.changes {
			f.collector, f.changes, looked = c, c.Changes(), true
			s = currentState(f.node.ring, b)
		}
	})
	if !looked {
		return false
	}
	s.sort()
	data := s.encode()
	if f.unsaved, f.misleads = nil, false; !bytes.Equal(data, f.written.encode()) {
		fitting, _ := parseState(data) // It is sound.
		f.unsaved, f.misleads = &fitting, s.contradicts(f.written)
	} else {
		f.failure.set("")
	}
	return true
}

func (f *stateFile) write() {
	if err := replaceFile(f.path, f.unsaved.encode()); err != nil {
		f.misleads = false // Trying again at once is no use.
		f.node.log.Warn().Err(err).Msg("cannot write buffer.state_file; after a power cut, meters must send their templates again")
		f.failure.set(fmt.Sprintf("cannot be written (%v), so a power cut may lose the node's identity and the meters' templates; "+
			"free some space, or choose another path", err))
		return
	}
	f.failure.set("")
	f.written, f.unsaved = *f.unsaved, nil
}

// savedState is what outlasts a buffer in RAM.
type savedState struct {
	identity buffer.Identity
	meters   [][2][]byte
}

func currentState(ring *buffer.Ring, b *buffer.Batch) savedState {
	s := savedState{identity: ring.Identity()}
	// What cannot be read cannot be saved, and the buffer reports its own damage.
	_ = collect.Export(b, func(key, record []byte) { s.meters = append(s.meters, [2][]byte{key, record}) })
	return s
}

// sort puts established meters first, in case not all fit.
func (s savedState) sort() {
	order.Sort(s.meters, func(a, b [2][]byte) int {
		if rank := int(b[1][0]) - int(a[1][0]); rank != 0 {
			return rank
		}
		return bytes.Compare(a[0], b[0])
	})
}

// contradicts reports whether a meter has changed other than by its standing, the
// first byte, or by one more template at the end.
func (s savedState) contradicts(old savedState) bool {
	was := make(map[string][]byte, len(old.meters))
	for _, m := range old.meters {
		was[string(m[0])] = m[1]
	}
	return slices.ContainsFunc(s.meters, func(m [2][]byte) bool {
		record := was[string(m[0])]
		return len(record) > 0 && !bytes.HasPrefix(m[1][1:], record[1:])
	})
}

func (s savedState) encode() []byte {
	dst := binary.BigEndian.AppendUint64([]byte(stateMagic), uint64(s.identity))
	for _, m := range s.meters {
		if len(dst)+3+len(m[0])+len(m[1])+crc32.Size <= maxStateSize {
			dst = binary.BigEndian.AppendUint16(append(dst, byte(len(m[0]))), uint16(len(m[1])))
			dst = append(append(dst, m[0]...), m[1]...)
		}
	}
	return binary.BigEndian.AppendUint32(dst, crc32.ChecksumIEEE(dst))
}

func parseState(data []byte) (s savedState, ok bool) {
	end := len(data) - crc32.Size
	if end < len(stateMagic)+8 || !bytes.HasPrefix(data, []byte(stateMagic)) || binary.BigEndian.Uint32(data[end:]) != crc32.ChecksumIEEE(data[:end]) {
		return s, false
	}
	s.identity = buffer.Identity(binary.BigEndian.Uint64(data[len(stateMagic):]))
	for rest := data[len(stateMagic)+8 : end]; len(rest) >= 3; {
		keyEnd := 3 + int(rest[0])
		recordEnd := keyEnd + int(binary.BigEndian.Uint16(rest[1:]))
		if recordEnd > len(rest) {
			break
		}
		s.meters, rest = append(s.meters, [2][]byte{rest[3:keyEnd], rest[keyEnd:recordEnd]}), rest[recordEnd:]
	}
	return s, true
}

// readState returns nothing for a file that is missing or damaged.
func readState(path string, log zerolog.Logger) savedState {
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

func (s savedState) restore(b *buffer.Batch) {
	for _, m := range s.meters {
		collect.Import(b, m[0], m[1])
	}
}

// replaceFile leaves the old content or the new, whenever the power fails.
func replaceFile(path string, data []byte) error {
	if err := durable.MakeFolderFor(path); err != nil {
		return err
	}
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return durable.SyncName(path)
}
