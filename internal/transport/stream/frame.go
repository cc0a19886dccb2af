package stream

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Framing says how a byte stream is split into messages.
type Framing uint8

const (
	// ByLength uses the 10-bit Length of a TinyIPFIX header.
	ByLength Framing = iota
	// BySecondByte uses the length of a Compressed IPFIX header.
	BySecondByte
)

const (
	// LengthBytes is how many bytes at the start of a message give its length.
	LengthBytes = 2
	// tlsHandshake is the first byte of a TLS connection.
	tlsHandshake = 0x16
)

var (
	errNotTinyIPFIX = errors.New("the bytes are not TinyIPFIX; " +
		"if they are Compressed IPFIX, give the listener 'format: compressed-ipfix'")
	errNotCompressed = errors.New("the bytes are not Compressed IPFIX; if they are TinyIPFIX, remove the listener's 'format'")
	errPlainIPFIX    = errors.New("the stream starts like IPFIX version 10")
	errUnwantedTLS   = errors.New("the sender speaks TLS; point it at a tls:// listener")
	errTruncated     = errors.New("the connection ended within a message")
)

// Measure returns the length of the message that b starts with. b must have at least
// LengthBytes. Measure checks as much of the message as b holds, and fails as soon as
// that cannot be a valid message.
func (f Framing) Measure(b []byte) (int, error) {
	if b[0] == tlsHandshake && b[1] == 3 { // As TinyIPFIX this is a reserved Lookup that the link does not use.
		return 0, errUnwantedTLS
	}
	if f == BySecondByte {
		if b[0]&0xf0 != 0x80 || int(b[1]) < compressedHeaderSize(b[0]) {
			return 0, errNotCompressed
		}
		length := int(b[1])
		if !validSets(b, compressedHeaderSize(b[0]), length) {
			return 0, errNotCompressed
		}
		return length, nil
	}
	length, h := LengthOf(b), HeaderOf(b[0])
	switch {
	case length >= h.Size() && validBody(b[:min(len(b), length)], h, length):
		return length, nil
	case b[0] == 0 && b[1] == 10:
		return 0, errPlainIPFIX
	}
	return 0, errNotTinyIPFIX
}

// LengthOf returns the Length field of the TinyIPFIX header that b starts with.
func LengthOf(b []byte) int { return int(b[0]&3)<<8 | int(b[1]) }

// HeaderOf returns the header fields that are in the first byte of a TinyIPFIX message.
func HeaderOf(first byte) tinyipfix.Header {
	return tinyipfix.Header{Lookup: tinyipfix.Lookup(first >> 2 & 0x0f), HasSetID: first&0x80 != 0, WideSequence: first&0x40 != 0}
}

// compressedHeaderSize returns the size of a Compressed IPFIX header, whose export time
// and sequence number have 0, 1, 2 or 4 bytes each.
func compressedHeaderSize(first byte) int {
	return LengthBytes + 1<<(first>>2&3)>>1 + 1<<(first&3)>>1
}

// validBody reports whether b can be the start of a message in some dialect, or of the
// acknowledged link.
func validBody(b []byte, h tinyipfix.Header, length int) bool {
	const bareTemplate, optionsSet = byte(tinyipfix.BareTemplateID >> 8), 3
	switch {
	case h.Lookup.Reserved():
		return !h.HasSetID
	case h.Lookup == tinyipfix.LookupData, len(b) <= h.Size():
		return true // Bare data has no structure.
	case h.Lookup == tinyipfix.LookupTemplate:
		if first := b[h.Size()]; first == bareTemplate || first >= byte(tinyipfix.MinTemplateID) {
			return true
		} else if first > optionsSet {
			return false
		}
	}
	return validSets(b, h.Size(), length)
}

// validSets reports whether the sets that begin at offset at can end exactly at length,
// judging by the set headers that b holds.
func validSets(b []byte, at, length int) bool {
	for at < length-1 && at < len(b)-1 {
		if b[at+1] < tinyipfix.SetHeaderSize {
			return false
		}
		at += int(b[at+1])
	}
	return at == length || at < length-1
}

// frameReader splits a reliable byte stream into messages.
type frameReader struct {
	framing Framing
	in      *bufio.Reader
}

func newFrameReader(r io.Reader, f Framing) frameReader {
	return frameReader{f, bufio.NewReaderSize(r, 4096)}
}

// next returns a message that is valid until the next call.
func (r frameReader) next() ([]byte, error) {
	for need := LengthBytes; ; need = r.in.Buffered() + 1 {
		b, err := r.in.Peek(need)
		if err != nil && len(b) > 0 {
			return nil, fmt.Errorf("%w: %w", errTruncated, err)
		}
		if err != nil {
			return nil, err
		}
		b, _ = r.in.Peek(r.in.Buffered())
		length, err := r.framing.Measure(b)
		if err != nil {
			return nil, err
		}
		if length <= len(b) {
			_, _ = r.in.Discard(length) // It is buffered.
			return b[:length], nil
		}
	}
}
