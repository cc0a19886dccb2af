package aggregate

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// MaxSessions is how many transport sessions a Packer spreads its layouts over.
// With one, more than 128 layouts in use would force a new session every few
// packets.
const MaxSessions = 8

const (
	idsPerSession = int(tinyipfix.MaxTemplateID-tinyipfix.MinTemplateID) + 1
	maxSetBody    = tinyipfix.MaxSetSize - tinyipfix.SetHeaderSize
)

// template is a layout together with its template ID.
type template struct {
	layout *reading.Layout
	index  int
	record []byte
	sent   bool
	uses   int // Data messages since it was sent.
}

func (t *template) session() int { return t.index / idsPerSession }

func (t *template) id() tinyipfix.SetID {
	return tinyipfix.MinTemplateID + tinyipfix.SetID(t.index%idsPerSession)
}

// assignment is one template ID. A restored ID is reserved, but not taken, until a
// layout with its hash is added.
type assignment struct {
	hash  uint32
	taken bool
}

type templateTable struct {
	byEncoding  map[string]*template
	assignments []assignment
}

func (table *templateTable) find(l *reading.Layout, oneSession bool) (*template, error) {
	if t := table.byEncoding[l.Encoding()]; t != nil {
		t.layout = l
		return t, nil
	}
	// A template record is a header of 2 bytes, 4 bytes for each field of the stamp, and
	// the specifiers, which follow the first byte of the encoding.
	stampFields := len(l.Template()) - len(l.Fields())
	if l.RecordSize() > maxSetBody || 2+4*stampFields+len(l.Encoding())-1 > maxSetBody {
		return nil, ErrTooLarge
	}
	hash := crc32.ChecksumIEEE([]byte(l.Encoding()))
	index := slices.Index(table.assignments, assignment{hash: hash})
	if index < 0 {
		index = len(table.assignments)
		if index == MaxSessions*idsPerSession || oneSession && index == idsPerSession {
			return nil, ErrTemplateIDs
		}
		table.assignments = append(table.assignments, assignment{})
	}
	table.assignments[index] = assignment{hash: hash, taken: true}
	t := &template{layout: l, index: index}
	t.record = tinyipfix.Template{ID: t.id(), Fields: l.Template()}.AppendRecord(nil, tinyipfix.Standard)
	if table.byEncoding == nil {
		table.byEncoding = map[string]*template{}
	}
	table.byEncoding[l.Encoding()] = t
	return t, nil
}

// AppendTemplateIDs appends, in four bytes each, which layout has which ID.
func (p *Packer) AppendTemplateIDs(dst []byte) []byte {
	for _, a := range p.templates.assignments {
		dst = binary.BigEndian.AppendUint32(dst, a.hash)
	}
	return dst
}

// RestoreTemplateIDs gives layouts the IDs that AppendTemplateIDs recorded, so that
// they survive a restart. Call it before Add. If the IDs filled more than one session
// it restores none, which frees those of layouts no longer in use.
func (p *Packer) RestoreTemplateIDs(saved []byte) {
	p.Forget()
	if len(saved)%4 != 0 || len(saved)/4 > idsPerSession {
		return
	}
	for hash := range slices.Chunk(saved, 4) {
		p.templates.assignments = append(p.templates.assignments, assignment{hash: binary.BigEndian.Uint32(hash)})
	}
}
