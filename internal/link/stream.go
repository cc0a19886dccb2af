package link

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

const (
	// StreamSize is the most that one stream takes in the buffer.
	StreamSize = 8 + maxIdentitySize + 8 + rememberedRuns*12 + 32
	// maxIdentitySize is the longest identity that is stored as it is.
	maxIdentitySize = 64
	// streamsPerIdentity keeps one authenticated child from pushing out others.
	streamsPerIdentity = 8
	// sessionsPerStream is how many copies of one buffer are served at once.
	sessionsPerStream = 4
	// cloneMemory is how long a stream counts as cloned after the last sign of it.
	cloneMemory = time.Hour
)

// streamKey includes the identity, so that no child can speak for another.
type streamKey struct {
	identity string
	stream   buffer.Stream
}

func keyOf(from Origin, h hello) streamKey {
	if len(from.Identity) > maxIdentitySize {
		sum := sha256.Sum256([]byte(from.Identity))
		return streamKey{string(sum[:]), h.Stream}
	}
	return streamKey{from.Identity, h.Stream}
}

func (k streamKey) encode() []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(k.stream)), k.identity...)
}

// stream is what a parent knows of one cursor of one child's buffer.
type stream struct {
	key streamKey
	// taken holds, for the latest runs, the offset before which every reading has
	// been taken or will never come; the last used is first. stored is the same
	// as far as it is safe.
	taken, stored []position
	// used orders the streams by when they last brought a reading.
	used uint64

	sessions []*session
	// born is that of the youngest session that was put to use.
	born uint64
	// instances holds those that were heard last, the latest first.
	instances []buffer.Run
	clonedAt  time.Time

	readings, duplicates uint64
}

func offsetIn(runs []position, run buffer.Run) buffer.Offset {
	for _, p := range runs {
		if p.Run == run {
			return p.Offset
		}
	}
	return 0
}

// advance records that the reading at p was taken.
func (s *stream) advance(p position) {
	if len(s.taken) == 0 || s.taken[0].Run != p.Run {
		s.taken = slices.DeleteFunc(s.taken, func(old position) bool { return old.Run == p.Run })
		s.taken = slices.Insert(s.taken[:min(len(s.taken), rememberedRuns-1)], 0, p)
	}
	s.taken[0].Offset = p.Offset + 1
}

// heardFrom notes a sign of life, and reports whether it newly shows a clone. An
// instance that comes back after another runs beside it, on a copy of its buffer.
func (s *stream) heardFrom(now time.Time, instance buffer.Run) (found bool) {
	i := slices.Index(s.instances, instance)
	if i == 0 {
		return false
	}
	if i > 0 {
		found, s.clonedAt = !s.cloned(now), now
		s.instances = slices.Delete(s.instances, i, i+1)
	}
	s.instances = slices.Insert(s.instances[:min(len(s.instances), rememberedRuns-1)], 0, instance)
	return found
}

func (s *stream) cloned(now time.Time) bool {
	return !s.clonedAt.IsZero() && now.Sub(s.clonedAt) < cloneMemory
}

func (s *stream) encode() []byte {
	dst := binary.BigEndian.AppendUint64(nil, s.used)
	for _, p := range s.taken {
		dst = appendFixed(dst, p)
	}
	return dst
}

// Restore takes back an entry that Save gave out. Its readings count as stored at
// once, or at a cautious parent after the next Checkpoint.
func (p *Parent) Restore(key, value []byte) {
	if len(key) < 8 || len(value) < 8 {
		return
	}
	s := &stream{key: streamKey{string(key[8:]), buffer.Stream(binary.BigEndian.Uint64(key))}, used: binary.BigEndian.Uint64(value)}
	for at, rest, ok := parseFixed[position](value[8:]); ok; at, rest, ok = parseFixed[position](rest) {
		s.taken = append(s.taken, at)
	}
	p.streams[s.key], p.clock = s, max(p.clock, s.used)
	if p.cfg.Cautious {
		p.restored = append(p.restored, s)
	} else {
		s.stored = slices.Clone(s.taken)
	}
}

// mayHaveForgotten reports whether a stream may have made room for another.
func (p *Parent) mayHaveForgotten(key streamKey) bool {
	if len(p.streams) >= p.cfg.MaxChildren {
		return true
	}
	if key.identity == "" {
		return false
	}
	own := 0
	for other := range p.streams {
		if other.identity == key.identity {
			own++
		}
	}
	return own >= streamsPerIdentity
}

// streamFor returns a stream, new if need be, or nil if there is no room.
func (p *Parent) streamFor(key streamKey) *stream {
	if s := p.streams[key]; s != nil {
		return s
	}
	// An idle stream makes room: the child's own if it has many, and else an
	// unauthenticated one before any other.
	var victim, ownVictim *stream
	own := 0
	for _, s := range p.streams {
		if s.key.identity == key.identity {
			own++
		}
		if len(s.sessions) > 0 {
			continue
		}
		if s.key.identity == key.identity && (ownVictim == nil || s.used < ownVictim.used) {
			ownVictim = s
		}
		if (s.key.identity == "" || key.identity != "") && (victim == nil || s.goesBefore(victim)) {
			victim = s
		}
	}
	switch {
	case key.identity != "" && own >= streamsPerIdentity:
		victim = ownVictim
	case len(p.streams) < p.cfg.MaxChildren:
		p.streams[key] = &stream{key: key}
		return p.streams[key]
	}
	if victim == nil {
		return nil
	}
	delete(p.streams, victim.key)
	if len(victim.taken) > 0 {
		p.changed[victim.key] = struct{}{}
	}
	p.streams[key] = &stream{key: key}
	return p.streams[key]
}

func (s *stream) goesBefore(other *stream) bool {
	if anonymous := s.key.identity == ""; anonymous != (other.key.identity == "") {
		return anonymous
	}
	return s.used < other.used
}

// Checkpoint is what a parent had taken at one moment.
type Checkpoint struct {
	streams  map[*stream][]position
	sessions map[*session]uint32
}

// Empty reports whether nothing waits for the checkpoint.
func (c Checkpoint) Empty() bool { return len(c.streams) == 0 && len(c.sessions) == 0 }

// Save gives put the entries that have changed, with a nil value for those to
// delete. They must be committed together with the readings taken so far. Once
// those are safe, pass the checkpoint to Stored.
func (p *Parent) Save(put func(key, value []byte)) Checkpoint {
	if len(p.changed) == 0 && len(p.unsaved) == 0 && len(p.restored) == 0 {
		return Checkpoint{}
	}
	c := Checkpoint{streams: map[*stream][]position{}, sessions: map[*session]uint32{}}
	for _, s := range p.restored {
		c.streams[s] = slices.Clone(s.taken)
	}
	for key := range p.changed {
		if s := p.streams[key]; s == nil || len(s.taken) == 0 {
			put(key.encode(), nil)
		} else {
			put(key.encode(), s.encode())
			c.streams[s] = slices.Clone(s.taken)
		}
	}
	for s := range p.unsaved {
		c.sessions[s] = s.next
	}
	clear(p.changed)
	clear(p.unsaved)
	p.restored = nil
	return c
}

// Join adds a later checkpoint to one that is not empty. However many are joined,
// it grows no larger than the parent's own tables.
func (p *Parent) Join(c, later Checkpoint) {
	maps.Copy(c.streams, later.streams)
	maps.Copy(c.sessions, later.sessions)
	maps.DeleteFunc(c.streams, func(s *stream, _ []position) bool { return p.streams[s.key] != s })
	maps.DeleteFunc(c.sessions, func(s *session, _ uint32) bool { return p.sessions[s.origin.Peer] != s })
}

// Stored tells the children that wait for it that a checkpoint is safe.
// Checkpoints must come in the order of Save.
func (p *Parent) Stored(c Checkpoint) {
	for s, taken := range c.streams {
		s.stored = taken
	}
	for s, next := range c.sessions {
		if s.stored = next; s.awaitsStored && p.sessions[s.origin.Peer] == s {
			p.acknowledge(s, 0, 0)
		}
	}
}
