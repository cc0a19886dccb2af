package dtls

import (
	"encoding/binary"

	"github.com/pion/dtls/v3/pkg/protocol"
	"github.com/pion/dtls/v3/pkg/protocol/alert"
	"github.com/pion/dtls/v3/pkg/protocol/handshake"
)

// Sizes from RFC 6347, sections 4.1 and 4.2.2.
const (
	recordHeader    = 13
	handshakeHeader = 12
	alertRecord     = recordHeader + 2
)

// cidLength is the length of the Connection IDs that a listener hands out.
const cidLength = 4

const (
	unknownPSKIdentity alert.Description = 115 // RFC 4279
	// noSessionAlert is how a listener says, in clear, that it has no keys for a
	// record. It is used for nothing else.
	noSessionAlert = alert.UnexpectedMessage
)

// record is one whole DTLS record, header included.
type record []byte

// looksLikeDTLS reports whether data starts with a content type and version of DTLS.
func looksLikeDTLS(data []byte) bool {
	return len(data) >= recordHeader && data[0] >= 20 && data[0] <= 25 && data[1] == 0xfe && data[2] >= 0xfd
}

// nextRecord splits off the first record, or returns nil if there is none.
func nextRecord(data []byte) (record, []byte) {
	if !looksLikeDTLS(data) {
		return nil, nil
	}
	header := record(data).headerLength()
	if len(data) < header {
		return nil, nil
	}
	end := header + int(binary.BigEndian.Uint16(data[header-2:]))
	if end > len(data) {
		return nil, nil
	}
	return record(data[:end:end]), data[end:]
}

func (r record) kind() protocol.ContentType { return protocol.ContentType(r[0]) }
func (r record) encrypted() bool            { return r[3] != 0 || r[4] != 0 }
func (r record) sequence() uint64           { return binary.BigEndian.Uint64(r[3:]) & (1<<48 - 1) }
func (r record) hasCID() bool               { return r.kind() == protocol.ContentTypeConnectionID }
func (r record) cid() [cidLength]byte       { return [cidLength]byte(r[11:]) }
func (r record) body() []byte               { return r[r.headerLength():] }

func (r record) headerLength() int {
	if r.hasCID() {
		return recordHeader + cidLength
	}
	return recordHeader
}

// starts reports whether the record holds the start of a handshake message of
// the given type, in clear.
func (r record) starts(t handshake.Type) bool {
	b := r.body()
	return r.kind() == protocol.ContentTypeHandshake && !r.encrypted() &&
		len(b) >= handshakeHeader && handshake.Type(b[0]) == t && b[6]|b[7]|b[8] == 0
}

// clientHello returns the random value that tells one handshake from another,
// and whether this is the hello that opens it rather than one with a cookie.
func (r record) clientHello() (random [handshake.RandomLength]byte, opening, ok bool) {
	const randomAt = handshakeHeader + 2
	b := r.body()
	if !r.starts(handshake.TypeClientHello) || len(b) < randomAt+len(random) {
		return random, false, false
	}
	return [handshake.RandomLength]byte(b[randomAt:]), b[4]|b[5] == 0, true
}

// fatalAlert returns the description of a fatal alert in clear.
func (r record) fatalAlert() (alert.Description, bool) {
	if r.kind() != protocol.ContentTypeAlert || r.encrypted() || len(r) != alertRecord {
		return 0, false
	}
	return alert.Description(r[alertRecord-1]), alert.Level(r[alertRecord-2]) == alert.Fatal
}

// clearAlert returns a fatal alert in clear. Its sequence number is above any
// that a handshake uses, so that the peer does not take it for a replay.
func clearAlert(d alert.Description) []byte {
	return []byte{byte(protocol.ContentTypeAlert), 0xfe, 0xfd, 0, 0, 0, 0, 0, 1, 0, 0, 0, 2, byte(alert.Fatal), byte(d)}
}
