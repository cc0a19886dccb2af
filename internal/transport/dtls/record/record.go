package record

import (
	"encoding/binary"

	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/alert"
	"github.com/pion/dtls/v3/pkg/protocol/handshake"
)

// These sizes are from RFC 6347, sections 4.1 and 4.2.2.
const (
	HeaderSize          = 13
	HandshakeHeaderSize = 12
	AlertSize           = HeaderSize + 2
)

// CIDLength is the length of the Connection IDs that a listener hands out.
const CIDLength = 4

// Record is one whole DTLS record, header included.
type Record []byte

// LooksLikeDTLS reports whether data starts with a content type and version of DTLS.
func LooksLikeDTLS(data []byte) bool {
	return len(data) >= HeaderSize && data[0] >= 20 && data[0] <= 25 && data[1] == 0xfe && data[2] >= 0xfd
}

// Next returns the first record of a datagram and the bytes after it. The record is nil
// if the data does not start with a whole one.
func Next(data []byte) (Record, []byte) {
	if !LooksLikeDTLS(data) {
		return nil, nil
	}
	header := Record(data).headerLength()
	if len(data) < header {
		return nil, nil
	}
	end := header + int(binary.BigEndian.Uint16(data[header-2:]))
	if end > len(data) {
		return nil, nil
	}
	return Record(data[:end:end]), data[end:]
}

// Kind returns the content type in the header.
func (r Record) Kind() protocol.ContentType { return protocol.ContentType(r[0]) }

// Encrypted reports whether the epoch is above zero.
func (r Record) Encrypted() bool { return r[3] != 0 || r[4] != 0 }

// Sequence returns the sequence number.
func (r Record) Sequence() uint64 { return binary.BigEndian.Uint64(r[3:]) & (1<<48 - 1) }

// HasCID reports whether the header holds a Connection ID.
func (r Record) HasCID() bool { return r.Kind() == protocol.ContentTypeConnectionID }

// CID returns the Connection ID of a record that has one.
func (r Record) CID() [CIDLength]byte { return [CIDLength]byte(r[11:]) }

func (r Record) body() []byte { return r[r.headerLength():] }

func (r Record) headerLength() int {
	if r.HasCID() {
		return HeaderSize + CIDLength
	}
	return HeaderSize
}

// Starts reports whether the record is unencrypted and holds the start of a handshake
// message of the given type.
func (r Record) Starts(t handshake.Type) bool {
	b := r.body()
	return r.Kind() == protocol.ContentTypeHandshake && !r.Encrypted() &&
		len(b) >= HandshakeHeaderSize && handshake.Type(b[0]) == t && b[6]|b[7]|b[8] == 0
}

// ClientHello returns the random value of a ClientHello, which identifies its handshake.
// initial is true for the first hello, and false for the one that returns the cookie.
func (r Record) ClientHello() (random [handshake.RandomLength]byte, initial, ok bool) {
	const randomAt = HandshakeHeaderSize + 2
	b := r.body()
	if !r.Starts(handshake.TypeClientHello) || len(b) < randomAt+len(random) {
		return random, false, false
	}
	return [handshake.RandomLength]byte(b[randomAt:]), b[4]|b[5] == 0, true
}

// FatalAlert returns the description of an unencrypted fatal alert.
func (r Record) FatalAlert() (alert.Description, bool) {
	if r.Kind() != protocol.ContentTypeAlert || r.Encrypted() || len(r) != AlertSize {
		return 0, false
	}
	return alert.Description(r[AlertSize-1]), alert.Level(r[AlertSize-2]) == alert.Fatal
}

// NewAlert returns an unencrypted fatal alert. Its sequence number is above any that a
// handshake uses, so that the peer does not mistake it for a replay.
func NewAlert(d alert.Description) []byte {
	return []byte{byte(protocol.ContentTypeAlert), 0xfe, 0xfd, 0, 0, 0, 0, 0, 1, 0, 0, 0, 2, byte(alert.Fatal), byte(d)}
}
