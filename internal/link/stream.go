package link

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

const (
	// StreamSize is the most bytes that one stream takes in the buffer.
	StreamSize = 8 + maxIdentitySize + 8 + rememberedRuns*12 + 32
	// maxIdentitySize is the longest identity that is stored as it is.
	maxIdentitySize = 64
	// streamsPerIdentity keeps one authenticated child from evicting the streams of others.
	streamsPerIdentity = 8
	// sessionsPerStream is how many copies of one buffer are served at once.
	sessionsPerStream = 4
	// cloneTimeout is how long a stream counts as cloned after the last sign of a clone.
	cloneTimeout = time.Hour
)

// streamKey includes the identity, so that no child can use another's stream.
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
	// taken holds an offset for each of the latest runs, the most recently used first. Every
	// reading before that offset has been taken or will never come. stored is what taken was
	// at the last checkpoint that is stored.
	taken, stored []position
	// lastUsed is the parent's logical clock when the stream last brought a reading.
	lastUsed uint64

	sessions []*session
	// created is the logical time of the hello of the newest established session.
	created uint64
	// instances holds the instances that were seen last, the latest first.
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

// noteInstance records a message from an instance, and reports whether that reveals a
// new clone. If an instance is seen again after another one, both must be running, on
// copies of one buffer.
func (s *stream) noteInstance(now time.Time, instance buffer.Run) (found bool) {
	i := slices.Index(s.instances, instance)
	if i == 0 {
		return false
	}
	if i > 0 {
		found = !s.cloned(now)
		s.clonedAt = now
		s.instances = slices.Delete(s.instances, i, i+1)
	}
	s.instances = slices.Insert(s.instances[:min(len(s.instances), rememberedRuns-1)], 0, instance)
	return found
}

func (s *stream) cloned(now time.Time) bool {
	return !s.clonedAt.IsZero() && now.Sub(s.clonedAt) < cloneTimeout
}

func (s *stream) encode() []byte {
	dst := binary.BigEndian.AppendUint64(nil, s.lastUsed)
	for _, p := range s.taken {
		dst = appendFixed(dst, p)
	}
	return dst
}

// mayHaveForgotten reports whether the stream may have been evicted for another.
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

// streamFor finds or creates a stream. It returns nil if there is no room.
func (p *Parent) streamFor(key streamKey) *stream {
	if s := p.streams[key]; s != nil {
		return s
	}
	// Only a stream without sessions can be evicted. An identity at its limit loses one of
	// its own. Otherwise unauthenticated streams go first, and an unauthenticated child
	// cannot evict any other kind.
	var victim, ownVictim *stream
	own := 0
	for _, s := range p.streams {
		if s.key.identity == key.identity {
			own++
		}
		if len(s.sessions) > 0 {
			continue
		}
		if s.key.identity == key.identity && (ownVictim == nil || s.lastUsed < ownVictim.lastUsed) {
			ownVictim = s
		}
		if (s.key.identity == "" || key.identity != "") && (victim == nil || s.isEvictedBefore(victim)) {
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

func (s *stream) isEvictedBefore(other *stream) bool {
	if anonymous := s.key.identity == ""; anonymous != (other.key.identity == "") {
		return anonymous
	}
	return s.lastUsed < other.lastUsed
}
