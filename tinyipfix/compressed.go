package tinyipfix

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/tinyipfix/concentrator/reading"
)

// MaxCompressedSize is the most bytes in a message of Compressed IPFIX.
const MaxCompressedSize = 255

const (
	compressedVersion = 0x80
	// compressedFixedSize is the size of the first byte and the Length field.
	compressedFixedSize = 2
	// vermontJunkSize is how many uninitialised bytes follow a template's header.
	vermontJunkSize = 4
)

// CompressedHeader is what the header of a Compressed IPFIX message says
// (draft-braun-core-compressed-ipfix-00, section 5.1).
type CompressedHeader struct {
	// ExportTimeSize and SequenceSize are 0, 1, 2 or 4 bytes. A number that is too
	// large for its size is written without its high bytes.
	ExportTimeSize, SequenceSize uint8
	// ExportTime is in seconds since 1970 if it has 4 bytes. The draft does not
	// say what a shorter one means.
	ExportTime uint32
	// Sequence counts messages if it has 1 or 2 bytes. With 4 it counts data
	// records, those of this message included.
	Sequence uint32
}

// compressedSizes is indexed by the ETC or the SNC field.
var compressedSizes = [...]uint8{0, 1, 2, 4}

func (h CompressedHeader) size() int {
	return compressedFixedSize + int(h.ExportTimeSize) + int(h.SequenceSize)
}

func (h CompressedHeader) valid() bool {
	return slices.Contains(compressedSizes[:], h.ExportTimeSize) && slices.Contains(compressedSizes[:], h.SequenceSize)
}

func (h CompressedHeader) append(dst []byte, d Dialect, bodySize int) []byte {
	dst = append(dst, compressedVersion|byte(bits.Len8(h.ExportTimeSize)<<2|bits.Len8(h.SequenceSize)), byte(h.size()+bodySize))
	if d != Vermont {
		return appendNumber(appendNumber(dst, h.ExportTime, h.ExportTimeSize), h.Sequence, h.SequenceSize)
	}
	dst = appendNumber(appendNumber(dst, h.Sequence, h.SequenceSize), h.ExportTime, h.ExportTimeSize)
	slices.Reverse(dst[len(dst)-int(h.ExportTimeSize):])
	return dst
}

func appendNumber(dst []byte, n uint32, size uint8) []byte {
	for ; size > 0; size-- {
		dst = append(dst, byte(n>>(8*(size-1))))
	}
	return dst
}

// compressedForm returns the sizes that b's first byte gives, or false if that
// is not the first byte of Compressed IPFIX.
func compressedForm(b []byte) (CompressedHeader, bool) {
	if len(b) == 0 || b[0]&0xf0 != compressedVersion {
		return CompressedHeader{}, false
	}
	return CompressedHeader{ExportTimeSize: compressedSizes[b[0]>>2&3], SequenceSize: compressedSizes[b[0]&3]}, true
}

// Parse splits one whole message from a sender of dialect d into header and body. A
// message that cannot have d's kind of header is parsed as TinyIPFIX, and Fits then
// reports false for it.
func (d Dialect) Parse(b []byte) (Message, error) {
	h, ok := compressedForm(b)
	switch {
	case !ok || !d.IsCompressed():
		return Parse(b)
	case len(b) >= compressedFixedSize && int(b[1]) != len(b):
		return Message{}, &Error{1, ErrLength, fmt.Sprintf("the header says %d bytes, but there are %d", b[1], len(b))}
	case len(b) < h.size():
		return Message{}, &Error{len(b), ErrLength, fmt.Sprintf("this header takes %d bytes", h.size())}
	}
	numbers := b[compressedFixedSize:h.size()]
	if d == Vermont {
		h.Sequence = uint32(reading.Uint(numbers[:h.SequenceSize]))
		for i, c := range numbers[h.SequenceSize:] {
			h.ExportTime |= uint32(c) << (8 * i)
		}
	} else {
		h.ExportTime = uint32(reading.Uint(numbers[:h.ExportTimeSize]))
		h.Sequence = uint32(reading.Uint(numbers[h.ExportTimeSize:]))
	}
	return Message{Header: Header{Compressed: h, variant: d}, Body: b[h.size():]}, nil
}
