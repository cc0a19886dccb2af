package forward

import (
	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// CompressedOptions choose the header of the format Compressed. Each size is 0,
// 1, 2 or 4 bytes.
type CompressedOptions struct {
	ExportTimeSize, SequenceSize uint8
}

// compressedEncoder puts the header of Compressed IPFIX on a packer's sets, which
// are the same in both formats.
type compressedEncoder struct {
	*aggregate.Packer
	header tinyipfix.Header
	clock  Clock
	emit   func(aggregate.Packet)
	// sequence counts the messages or the records that each session has carried.
	sequence [aggregate.MaxSessions]uint32
}

func newCompressedEncoder(form CompressedOptions, options aggregate.PackerOptions, clock Clock,
	emit func(aggregate.Packet),
) *compressedEncoder {
	h := tinyipfix.Header{Compressed: tinyipfix.CompressedHeader{ExportTimeSize: form.ExportTimeSize, SequenceSize: form.SequenceSize}}
	e := &compressedEncoder{header: tinyipfix.Compressed.HeaderFor(h, tinyipfix.TemplateSetID), clock: clock, emit: emit}
	options.Size = min(options.Size, tinyipfix.MaxCompressedSize)
	options.Reserve = e.header.Size()
	e.Packer = aggregate.NewPacker(options, e.finish)
	return e
}

// Add refuses a reading whose record or template, even alone in a message, would
// overflow the header's Length field.
func (e *compressedEncoder) Add(r reading.Reading) error {
	const templateHeaderSize, specifierSize, enterpriseSize = 2, 4, 4
	templateSize := templateHeaderSize
	for _, f := range r.Layout.Template() {
		templateSize += specifierSize
		if f.Key.Enterprise != 0 {
			templateSize += enterpriseSize
		}
	}
	if e.header.Size()+tinyipfix.SetHeaderSize+max(templateSize, r.Layout.RecordSize()) > tinyipfix.MaxCompressedSize {
		return aggregate.ErrTooLarge
	}
	return e.Packer.Add(r)
}

// finish writes the header into the room that the packer has left.
func (e *compressedEncoder) finish(p aggregate.Packet) {
	h := &e.header.Compressed
	if h.SequenceSize == 4 {
		e.sequence[p.Session] += uint32(p.Records)
	} else {
		e.sequence[p.Session]++
	}
	h.Sequence, h.ExportTime = e.sequence[p.Session], 0
	if h.ExportTimeSize > 0 {
		if now, known := e.clock.Now(); known {
			h.ExportTime = uint32(now.Unix())
		}
	}
	// In this one form, a time that ends in 02 would make the header look like that of Bare data.
	if h.ExportTimeSize == 2 && h.SequenceSize == 0 && byte(h.ExportTime) == byte(tinyipfix.LookupData) {
		h.ExportTime--
	}
	e.header.Append(p.Bytes[:0], len(p.Bytes)-e.header.Size())
	e.emit(p)
}

func (e *compressedEncoder) Restart() {
	e.Packer.Restart()
	clear(e.sequence[:])
}

func (e *compressedEncoder) Forget() {
	e.Packer.Forget()
	clear(e.sequence[:])
}
