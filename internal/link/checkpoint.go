package link

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/tinyipfix/concentrator/buffer"
)

// Checkpoint is what a parent had taken at one moment.
type Checkpoint struct {
	streams  map[*stream][]position
	sessions map[*session]uint32
}

// Empty reports whether nothing waits for the checkpoint.
func (c Checkpoint) Empty() bool { return len(c.streams) == 0 && len(c.sessions) == 0 }

// Save calls put for each entry that has changed, with a nil value for one to delete.
// The entries must be committed together with the readings taken so far. Once that
// commit is durable, pass the checkpoint to Stored.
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

// MergeCheckpoint merges a later checkpoint into c, which must not be empty. However many are
// merged, c grows no larger than the parent's own tables.
func (p *Parent) MergeCheckpoint(c, later Checkpoint) {
	maps.Copy(c.streams, later.streams)
	maps.Copy(c.sessions, later.sessions)
	maps.DeleteFunc(c.streams, func(s *stream, _ []position) bool { return p.streams[s.key] != s })
	maps.DeleteFunc(c.sessions, func(s *session, _ uint32) bool { return p.sessions[s.origin.Peer] != s })
}

// Stored marks a checkpoint as durable, and sends an acknowledgement to the children
// that wait for it. Checkpoints must come in the order of Save.
func (p *Parent) Stored(c Checkpoint) {
	for s, taken := range c.streams {
		s.stored = taken
	}
	for s, next := range c.sessions {
		s.stored = next
		if s.awaitsStored && p.sessions[s.origin.Peer] == s {
			p.acknowledge(s, 0, 0)
		}
	}
}

// Restore loads an entry that Save wrote. Its readings count as stored at once or, with
// ParentConfig.DelaysAcks, when the next Checkpoint is stored.
func (p *Parent) Restore(key, value []byte) {
	if len(key) < 8 || len(value) < 8 {
		return
	}
	s := &stream{
		key:      streamKey{string(key[8:]), buffer.Stream(binary.BigEndian.Uint64(key))},
		lastUsed: binary.BigEndian.Uint64(value),
	}
	for at, rest, ok := parseFixed[position](value[8:]); ok; at, rest, ok = parseFixed[position](rest) {
		s.taken = append(s.taken, at)
	}
	p.streams[s.key] = s
	p.clock = max(p.clock, s.lastUsed)
	if p.cfg.DelaysAcks {
		p.restored = append(p.restored, s)
	} else {
		s.stored = slices.Clone(s.taken)
	}
}
