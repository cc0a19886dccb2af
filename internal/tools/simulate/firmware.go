package simulate

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// templateEvery is the number of data messages between two templates.
const templateEvery = 20

// Dialects are assigned to the meters round-robin. An empty list means RFC 8272 for all.
type Dialects []tinyipfix.Dialect

// ParseDialects reads the name of one dialect, or "mixed" for those of TinyIPFIX.
func ParseDialects(name string) (Dialects, error) {
	if strings.EqualFold(name, "mixed") {
		return slices.DeleteFunc(tinyipfix.Dialects(), tinyipfix.Dialect.IsCompressed), nil
	}
	for _, d := range tinyipfix.Dialects() {
		if strings.EqualFold(name, d.String()) {
			return Dialects{d}, nil
		}
	}
	return nil, fmt.Errorf("--dialect %q is unknown; use rfc8272, bare, esp32, arduino, compressed, vermont or mixed", name)
}

func (d Dialects) anyCompressed() bool { return slices.ContainsFunc(d, tinyipfix.Dialect.IsCompressed) }

func (d Dialects) of(meter int) tinyipfix.Dialect {
	if len(d) == 0 {
		return tinyipfix.Standard
	}
	return d[meter%len(d)]
}

// firmware frames and numbers one meter's messages as its dialect's senders do.
type firmware struct {
	dialect    tinyipfix.Dialect
	template   tinyipfix.Template
	recordSize int
	// header holds the sequence number of the next message.
	header tinyipfix.Header
	// untilTemplate counts down the data messages before the next template.
	untilTemplate int
}

func newFirmware(d tinyipfix.Dialect, elements []reading.Element) *firmware {
	f := &firmware{dialect: d, template: tinyipfix.Template{ID: tinyipfix.MinTemplateID}}
	switch d {
	case tinyipfix.Bare:
		f.template.ID = tinyipfix.BareTemplateID
		f.header.Sequence = 1
	case tinyipfix.ESP32:
		f.template.ID = 129
	case tinyipfix.Arduino, tinyipfix.Vermont:
		f.template.ID = 130
	case tinyipfix.Compressed:
		f.header.Compressed = tinyipfix.CompressedHeader{SequenceSize: 1, Sequence: 1}
	}
	for _, e := range elements {
		f.template.Fields = append(f.template.Fields, reading.Field{Key: e.Key, Length: uint16(e.Type.Size())})
		f.recordSize += e.Type.Size()
	}
	return f
}

// frame returns the data message for the records and, if one is due, the
// template message that goes before it.
func (f *firmware) frame(records []byte) (template, data []byte, err error) {
	if f.untilTemplate == 0 {
		h := f.header
		switch f.dialect {
		case tinyipfix.Bare:
			h.Sequence = 0xffff
		case tinyipfix.ESP32:
			f.header.Sequence++
		case tinyipfix.Compressed:
			f.header.Compressed.Sequence++
		}
		template, err = tinyipfix.AppendTemplates(nil, f.dialect, h, f.template)
		if err != nil {
			return nil, nil, err
		}
		f.untilTemplate = templateEvery
	}
	f.untilTemplate--

	perSet := max((tinyipfix.MaxSetSize-tinyipfix.SetHeaderSize)/f.recordSize, 1)
	if f.dialect == tinyipfix.ESP32 {
		perSet = 1
	}
	var sets []tinyipfix.Set
	for body := range slices.Chunk(records, perSet*f.recordSize) {
		sets = append(sets, tinyipfix.Set{ID: f.template.ID, Body: body})
	}
	data, err = tinyipfix.AppendData(nil, f.dialect, f.header, sets...)
	switch f.dialect {
	case tinyipfix.Standard:
		f.header.Sequence += uint16(len(records) / f.recordSize)
	case tinyipfix.Compressed:
		f.header.Compressed.Sequence++
	default:
		f.header.Sequence++
	}
	return template, data, err
}
