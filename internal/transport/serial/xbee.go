package serial

// An XBee in API mode wraps what it receives in a frame: a start byte, a length
// of two bytes, a frame type, data, and a checksum. With AP=2 it also escapes
// some bytes after the start.
const (
	xbeeStart  = 0x7e
	xbeeEscape = 0x7d
	xbeeFlip   = 0x20
	// xbeeMaxLength is above the largest packet of any XBee mesh.
	xbeeMaxLength = 511
)

// xbeeDetector recognises the frames of both API modes.
type xbeeDetector struct {
	plain, escaped xbeeFrame
	escaping       bool
}

// feed reports whether a byte completes the frame of a received packet.
func (d *xbeeDetector) feed(b byte) bool {
	found := d.plain.feed(b)
	switch {
	case b == xbeeStart:
		d.escaped, d.escaping = xbeeFrame{}, false
	case b == xbeeEscape:
		d.escaping = true
		return found
	case d.escaping:
		b, d.escaping = b^xbeeFlip, false
	}
	return d.escaped.feed(b) || found
}

// xbeeFrame is the state within one frame. The zero value waits for a start byte.
type xbeeFrame struct {
	count, length int
	sum           byte
}

func (f *xbeeFrame) feed(b byte) (complete bool) {
	const headerSize = 3
	valid := true
	switch position := f.count; {
	case position == 0:
		valid = b == xbeeStart
	case position < headerSize:
		f.length = f.length<<8 | int(b)
		valid = f.length <= xbeeMaxLength
	case position == headerSize:
		f.sum = b
		// These are the types of received packets: two of 802.15.4, and two of the meshes.
		valid = f.length > 1 && (b == 0x80 || b == 0x81 || b == 0x90 || b == 0x91)
	case position < headerSize+f.length:
		f.sum += b
	default:
		complete, valid = f.sum+b == 0xff, false
	}
	f.count++
	if !valid {
		*f = xbeeFrame{}
	}
	return complete
}
