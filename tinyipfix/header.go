package tinyipfix

import (
	"encoding/binary"
	"fmt"
)

// Sizes that RFC 8272 section 6 fixes, in bytes.
const (
	MinHeaderSize  = 3
	MaxMessageSize = 1023
	SetHeaderSize  = 2
	MaxSetSize     = 255
)

const (
	bitE1           = 0x80
	bitE2           = 0x40
	ipfixVersion    = 10
	ipfixHeaderSize = 16
)

// Lookup is the header's SetID Lookup field.
type Lookup uint8

// The values that RFC 8272 section 6.1 and its erratum 5959 define.
const (
	LookupShifted  Lookup = 0
	LookupTemplate Lookup = 1
	LookupData     Lookup = 2
	LookupExtended Lookup = 15

	lookupArduinoData Lookup = 3
)

// Reserved reports whether no known meter uses the value.
func (l Lookup) Reserved() bool { return l > lookupArduinoData && l < LookupExtended }

// Header is a message header without its Length field.
type Header struct {
	Lookup   Lookup
	Sequence uint16
	// WideSequence is the E2 bit: Sequence has 16 bits instead of 8.
	WideSequence bool
	// HasSetID is the E1 bit: the header ends with SetID.
	HasSetID bool
	// SetID is the Ext. SetID field. Firmware fills it with anything, so only
	// set headers decide what a message holds.
	SetID uint8

	// Compressed replaces all other fields in the dialects of Compressed IPFIX. Size and
	// Append use it only if the header came from Dialect.HeaderFor or Dialect.Parse.
	Compressed CompressedHeader
	// variant is the dialect of Compressed IPFIX, or Unknown for TinyIPFIX.
	variant Dialect
}

// Size returns the header's length on the wire: 3 to 5 bytes, or 2 to 10 in
// Compressed IPFIX.
func (h Header) Size() int {
	if h.variant != Unknown {
		return h.Compressed.size()
	}
	size := MinHeaderSize
	if h.WideSequence {
		size++
	}
	if h.HasSetID {
		size++
	}
	return size
}

// Append appends the header of a message whose body has the given size. The
// caller keeps the whole within MaxMessageSize or MaxCompressedSize.
func (h Header) Append(dst []byte, bodySize int) []byte {
	if h.variant != Unknown {
		return h.Compressed.append(dst, h.variant, bodySize)
	}
	length := h.Size() + bodySize
	first := byte(h.Lookup&0x0f)<<2 | byte(length>>8)&3
	if h.HasSetID {
		first |= bitE1
	}
	if h.WideSequence {
		dst = append(dst, first|bitE2, byte(length), byte(h.Sequence>>8))
	} else {
		dst = append(dst, first, byte(length))
	}
	dst = append(dst, byte(h.Sequence))
	if h.HasSetID {
		dst = append(dst, h.SetID)
	}
	return dst
}

// Message is a parsed header and the bytes after it.
type Message struct {
	Header Header
	Body   []byte
}

// Parse splits one whole TinyIPFIX message into header and body.
func Parse(b []byte) (Message, error) {
	if len(b) >= ipfixHeaderSize && binary.BigEndian.Uint16(b) == ipfixVersion &&
		int(binary.BigEndian.Uint16(b[2:])) == len(b) {
		return Message{}, &Error{0, ErrIPFIX, "version 10; send it to an IPFIX collector instead"}
	}
	if len(b) < MinHeaderSize {
		return Message{}, &Error{len(b), ErrLength, "a header takes at least 3 bytes"}
	}
	if length := int(b[0]&3)<<8 | int(b[1]); length != len(b) {
		return Message{}, &Error{1, ErrLength, fmt.Sprintf("the header says %d bytes, but there are %d", length, len(b))}
	}
	h := Header{Lookup: Lookup(b[0] >> 2 & 0x0f), HasSetID: b[0]&bitE1 != 0, WideSequence: b[0]&bitE2 != 0}
	size := h.Size()
	if len(b) < size {
		return Message{}, &Error{len(b), ErrLength, fmt.Sprintf("this header takes %d bytes", size)}
	}
	h.Sequence = uint16(b[2])
	if h.WideSequence {
		h.Sequence = binary.BigEndian.Uint16(b[2:])
	}
	if h.HasSetID {
		h.SetID = b[size-1]
	}
	return Message{Header: h, Body: b[size:]}, nil
}
