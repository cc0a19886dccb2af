package decode

import (
	"fmt"
	"time"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

// compressedVersion is the upper half of the first byte of Compressed IPFIX.
const compressedVersion = 8

// compressedWord shows the header's first two bytes, which need not be sound.
func (e *explainer) compressedWord() {
	e.row(2, fmt.Sprintf("Compressed IPFIX, ETC %d, SNC %d, Length %d", e.data[0]>>2&3, e.data[0]&3, e.data[1]))
}

func (e *explainer) compressedHeader(h tinyipfix.CompressedHeader, d tinyipfix.Dialect) {
	e.compressedWord()
	exportTime := fmt.Sprintf("export time %d (too short to be a time)", h.ExportTime)
	if h.ExportTimeSize == 4 {
		exportTime = "export time " + time.Unix(int64(h.ExportTime), 0).UTC().Format(time.RFC3339)
	}
	sequence := fmt.Sprintf("sequence number %d", h.Sequence)
	switch {
	case d == tinyipfix.Vermont:
		e.row(int(h.SequenceSize), sequence)
		e.row(int(h.ExportTimeSize), exportTime+", little-endian")
		return
	case h.SequenceSize == 4:
		sequence += " (counts records, these included)"
	default:
		sequence += " (counts messages)"
	}
	e.row(int(h.ExportTimeSize), exportTime)
	e.row(int(h.SequenceSize), sequence)
}

// unknownCompressed shows a message whose variant no template has told. The order
// of the header's fields depends on it.
func (e *explainer) unknownCompressed(m message, err error) {
	e.title(m, tinyipfix.Unknown)
	e.compressedWord()
	if err == nil {
		e.noTemplate(m, len(e.data)-e.at, "template")
		return
	}
	e.failOn(err)
	e.rest("")
}

// compressedSets reports whether sets fill b after a Compressed IPFIX header.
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
