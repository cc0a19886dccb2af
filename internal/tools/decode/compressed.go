package decode

import (
	"fmt"
	"time"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

// compressedVersion is the upper half of the first byte of Compressed IPFIX.
const compressedVersion = 8

// compressedWord shows the header's first two bytes, which may be invalid.
func (p *printer) compressedWord() {
	p.row(2, fmt.Sprintf("Compressed IPFIX, ETC %d, SNC %d, Length %d", p.data[0]>>2&3, p.data[0]&3, p.data[1]))
}

func (p *printer) compressedHeader(h tinyipfix.CompressedHeader, d tinyipfix.Dialect) {
	p.compressedWord()
	exportTime := fmt.Sprintf("export time %d (too short to be a time)", h.ExportTime)
	if h.ExportTimeSize == 4 {
		exportTime = "export time " + time.Unix(int64(h.ExportTime), 0).UTC().Format(time.RFC3339)
	}
	sequence := fmt.Sprintf("sequence number %d", h.Sequence)
	switch {
	case d == tinyipfix.Vermont:
		p.row(int(h.SequenceSize), sequence)
		p.row(int(h.ExportTimeSize), exportTime+", little-endian")
		return
	case h.SequenceSize == 4:
		sequence += " (counts records, these included)"
	default:
		sequence += " (counts messages)"
	}
	p.row(int(h.ExportTimeSize), exportTime)
	p.row(int(h.SequenceSize), sequence)
}

// unknownCompressed shows a Compressed IPFIX message whose dialect is not known, because
// no template was seen. The order of the header's fields depends on the dialect.
func (p *printer) unknownCompressed(m message, err error) {
	p.title(m, tinyipfix.Unknown)
	p.compressedWord()
	if err == nil {
		p.noTemplate(m, len(p.data)-p.at, "template")
		return
	}
	p.failOn(err)
	p.rest("")
}

// compressedSets reports whether b is a Compressed IPFIX header followed by whole sets.
func compressedSets(b []byte) bool {
	m, err := tinyipfix.Compressed.Parse(b)
	if err != nil || !m.Fits(tinyipfix.Compressed) || len(m.Body) == 0 {
		return false
	}
	_, err = m.Sets(tinyipfix.Compressed)
	return err == nil
}

// onlyCompressed reports whether b can be Compressed IPFIX but not TinyIPFIX.
func onlyCompressed(b []byte) bool {
	if !compressedSets(b) {
		return false
	}
	m, err := tinyipfix.Parse(b)
	if err == nil {
		_, err = m.Detect()
	}
	return err != nil
}
