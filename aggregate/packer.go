// Package aggregate makes many readings into few packets: a Packer merges the
// readings of any meters and layouts into packet-sized TinyIPFIX messages, and a
// Summarizer reduces them to statistics over time windows.
package aggregate

import (
	"errors"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

var (
	// ErrTooLarge means that no set can hold a reading or its template.
	ErrTooLarge = errors.New("the record or its template is too large for a TinyIPFIX set")
	// ErrTemplateIDs means that every template ID of every session is taken.
	// Flush, start new transport sessions, call Forget and add the reading again.
	ErrTemplateIDs = errors.New("out of template IDs")
)

// narrowSequenceLimit is the largest packet, one 802.15.4 frame, that gets an 8-bit
// sequence number. If a few larger packets were lost, it could wrap unnoticed.
const narrowSequenceLimit = 127

// PackerOptions says what packets to make.
type PackerOptions struct {
	// Size is the most bytes in a packet, up to tinyipfix.MaxMessageSize.
	Size int
	// TemplateEvery repeats a template after this many data messages have used it. Zero
	// turns that off.
	TemplateEvery int
	// Reserve, if not zero, leaves that many bytes at the start of each packet for the
	// caller's own header, in place of TinyIPFIX's. It is plumbing for the daemon's
	// acknowledged link.
	Reserve int
	// Ordered keeps all readings in the order of Add. Otherwise order is kept only within
	// each meter, which saves set headers.
	Ordered bool
	// OneSession is for a receiver that does not keep the templates of two
	// sessions apart. IDs then run out after 128 layouts.
	OneSession bool
}

// Packet is one message. It holds either templates or data.
type Packet struct {
	// Bytes is valid until the function that receives the packet returns. It is
	// longer than PackerOptions.Size only for a lone record or template.
	Bytes []byte
	// Records counts the readings in the packet.
	Records int
	// Session says which transport session the packet belongs to. It is 0 for
	// the first 128 layouts, 1 for the next, and so on below MaxSessions: an ID
	// is never redefined within a session.
	Session int
}

// Packer merges readings into packets. It is not safe for concurrent use.
type Packer struct {
	options   PackerOptions
	emit      func(Packet)
	templates templateTable
	// sequence counts the data records that each session has carried.
	sequence [MaxSessions]uint16

	// The open packet.
	sets    []openSet
	size    int // With its header.
	records int
	last    *template

	out []byte
}

type openSet struct {
	template *template
	body     []byte
	meters   []reading.MeterID
}

// NewPacker returns a packer that hands each finished packet to emit, which must
// not change the packer.
func NewPacker(options PackerOptions, emit func(Packet)) *Packer {
	options.Size = min(options.Size, tinyipfix.MaxMessageSize)
	return &Packer{options: options, emit: emit}
}

// Add copies a reading into the open packet. If it does not fit there, that
// packet is emitted first. So a data packet always completes everything that was
// added before the call that emits it, and nothing more.
func (p *Packer) Add(r reading.Reading) error {
	t := p.last
	if t == nil || t.layout != r.Layout {
		var err error
		t, err = p.templates.find(r.Layout, p.options.OneSession)
		if err != nil {
			return err
		}
	}
	set, cost := p.findSet(t, r.Meter)
	if p.records > 0 && (p.size+cost > p.options.Size || t.session() != p.sets[0].template.session()) {
		p.Flush()
		set, cost = p.findSet(t, r.Meter)
	}
	if p.records == 0 {
		p.size = p.headerSize(t.id())
	}
	if set == nil {
		p.sets = slices.Grow(p.sets, 1)[:len(p.sets)+1] // Keeps the slices of earlier packets.
		set = &p.sets[len(p.sets)-1]
		*set = openSet{template: t, body: set.body[:0], meters: set.meters[:0]}
	}
	set.body = r.AppendRecord(set.body)
	set.meters = append(set.meters, r.Meter)
	p.size += cost
	p.records++
	p.last = t
	return nil
}

// findSet returns the open set that can take a record, or nil if it needs a new one,
// and by how much the packet would grow.
func (p *Packer) findSet(t *template, meter reading.MeterID) (*openSet, int) {
	size := t.layout.RecordSize()
	for i := len(p.sets) - 1; i >= 0; i-- {
		set := &p.sets[i]
		if set.template == t && tinyipfix.SetHeaderSize+len(set.body)+size <= tinyipfix.MaxSetSize {
			return set, size
		}
		if p.options.Ordered || set.template == t || slices.Contains(set.meters, meter) {
			break
		}
	}
	return nil, tinyipfix.SetHeaderSize + size
}

// Len returns how many readings the open packet holds.
func (p *Packer) Len() int { return p.records }

// Full reports whether the open packet has no room for another reading like the
// last.
func (p *Packer) Full() bool {
	if p.records == 0 {
		return false
	}
	size := p.last.layout.RecordSize()
	for i := len(p.sets) - 1; i >= 0; i-- {
		if set := &p.sets[i]; set.template == p.last {
			if tinyipfix.SetHeaderSize+len(set.body)+size > tinyipfix.MaxSetSize {
				size += tinyipfix.SetHeaderSize
			}
			break
		}
	}
	return p.size+size > p.options.Size
}

// Flush emits the open packet, if any, after the templates that it needs.
func (p *Packer) Flush() {
	if p.records == 0 {
		return
	}
	var scratch [8]*template
	due := scratch[:0]
	for _, set := range p.sets {
		t := set.template
		if every := p.options.TemplateEvery; !t.sent || every > 0 && t.uses >= every {
			t.sent, t.uses = true, 0
			due = append(due, t)
		}
	}
	for len(due) > 0 {
		due = p.emitTemplates(due)
	}
	first := p.sets[0].template
	p.begin(first.session(), first.id(), p.size-p.headerSize(first.id()))
	for i, set := range p.sets {
		p.out = append(p.out, byte(set.template.id()), byte(tinyipfix.SetHeaderSize+len(set.body)))
		p.out = append(p.out, set.body...)
		if !slices.ContainsFunc(p.sets[:i], func(earlier openSet) bool { return earlier.template == set.template }) {
			set.template.uses++
		}
	}
	records := p.records
	p.sequence[first.session()] += uint16(records)
	p.sets, p.records = p.sets[:0], 0
	p.emit(Packet{Bytes: p.out, Records: records, Session: first.session()})
}

// emitTemplates emits one message with as many of the templates, all of one
// session, as fit, and returns the others.
func (p *Packer) emitTemplates(templates []*template) []*template {
	room := min(p.options.Size-p.headerSize(tinyipfix.TemplateSetID), tinyipfix.MaxSetSize)
	size, n := tinyipfix.SetHeaderSize+len(templates[0].record), 1
	for ; n < len(templates) && size+len(templates[n].record) <= room; n++ {
		size += len(templates[n].record)
	}
	session := templates[0].session()
	p.begin(session, tinyipfix.TemplateSetID, size)
	p.out = append(p.out, byte(tinyipfix.TemplateSetID), byte(size))
	for _, t := range templates[:n] {
		p.out = append(p.out, t.record...)
	}
	p.emit(Packet{Bytes: p.out, Session: session})
	return templates[n:]
}

func (p *Packer) header(first tinyipfix.SetID) tinyipfix.Header {
	return tinyipfix.Standard.HeaderFor(tinyipfix.Header{WideSequence: p.options.Size > narrowSequenceLimit}, first)
}

func (p *Packer) headerSize(first tinyipfix.SetID) int {
	if p.options.Reserve > 0 {
		return p.options.Reserve
	}
	return p.header(first).Size()
}

// begin starts p.out with the header of a message.
func (p *Packer) begin(session int, first tinyipfix.SetID, bodySize int) {
	if n := p.options.Reserve; n > 0 {
		p.out = slices.Grow(p.out[:0], n)[:n]
		clear(p.out)
		return
	}
	h := p.header(first)
	h.Sequence = p.sequence[session]
	p.out = h.Append(p.out[:0], bodySize)
}

// Probe emits a template message and no data, to test whether the receiver is
// reachable. It reports false if the packer has seen no layout yet.
func (p *Packer) Probe() bool {
	if p.last == nil {
		return false
	}
	p.emitTemplates([]*template{p.last})
	return true
}

// ExpireTemplates causes each template to be sent again before its next use.
func (p *Packer) ExpireTemplates() {
	for _, t := range p.templates.byEncoding {
		t.sent = false
	}
}

// Restart drops the open packet and prepares for new transport sessions:
// sequence numbers start at 0 and templates go out again, under the same IDs.
func (p *Packer) Restart() {
	p.sets, p.records = p.sets[:0], 0
	p.sequence = [MaxSessions]uint16{}
	p.ExpireTemplates()
}

// Forget is like Restart, but also frees every template ID.
func (p *Packer) Forget() {
	p.Restart()
	p.templates, p.last = templateTable{}, nil
}
