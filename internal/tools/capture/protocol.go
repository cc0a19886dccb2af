package capture

import (
	"bytes"
	"errors"

	"github.com/tinyipfix/concentrator/tinyipfix"
)

var (
	errDTLS = errors.New("this is DTLS, which hides the messages in it; capture a link without it, " +
		"or decrypt it in Wireshark with the pre-shared key and export the payloads as hex")
	errXBee = errors.New("this is a frame of an XBee in API mode; set the module to transparent mode (ATAP 0), " +
		"or give only the frames' payloads")
	errRadio = errors.New("this capture has IEEE 802.15.4 frames, and 6LoWPAN is not decoded; capture on the IP interface " +
		"(lowpan0 or tun0, not wpan0), or export the payloads as hex with tshark -T fields -e udp.payload")
)

// CheckProtocol returns an error that names the protocol if the data is not a TinyIPFIX
// message but DTLS or an XBee frame, both of which often carry messages.
func CheckProtocol(data []byte) error {
	var cause error
	switch {
	case isDTLS(data):
		cause = errDTLS
	case isXBee(data):
		cause = errXBee
	default:
		return nil
	}
	if _, err := tinyipfix.Parse(data); err == nil {
		return nil
	}
	return cause
}

// checkStreamProtocol is CheckProtocol for the recording of a serial line, which may begin in
// the middle of a frame.
func checkStreamProtocol(raw []byte) error {
	const longestFrame = 512
	for at := range min(len(raw), longestFrame) {
		if isXBee(raw[at:]) {
			return errXBee
		}
	}
	return CheckProtocol(raw)
}

// isDTLS checks for a record's content type and version (RFC 6347 section 4.1).
func isDTLS(data []byte) bool {
	const firstType, lastType, version10, version12 = 20, 25, 0xfeff, 0xfefd
	if len(data) < 3 || data[0] < firstType || data[0] > lastType {
		return false
	}
	return be16(data[1:]) == version10 || be16(data[1:]) == version12
}

// isXBee checks for a whole API frame, either plain or escaped as in API mode 2.
func isXBee(data []byte) bool {
	const start, escape, flip, longestFrame = 0x7e, 0x7d, 0x20, 2048
	if len(data) == 0 || data[0] != start {
		return false
	}
	frame := data[1:min(len(data), longestFrame)]
	parts := bytes.Split(frame, []byte{escape})
	unescaped := bytes.Clone(parts[0])
	for _, part := range parts[1:] {
		if len(part) > 0 {
			unescaped = append(append(unescaped, part[0]^flip), part[1:]...)
		}
	}
	return hasXBeeChecksum(frame) || hasXBeeChecksum(unescaped)
}

// hasXBeeChecksum reports whether the frame has a 2-byte length, that many bytes of data,
// and a checksum byte that makes the data add up to 0xff.
func hasXBeeChecksum(frame []byte) bool {
	if len(frame) < 2 || be16(frame) == 0 || len(frame) < be16(frame)+3 {
		return false
	}
	var sum byte
	for _, b := range frame[2 : be16(frame)+3] {
		sum += b
	}
	return sum == 0xff
}
