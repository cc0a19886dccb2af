package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"time"
)

const (
	pcapHeaderSize   = 24
	pcapRecordSize   = 16
	pcapMicroseconds = 0xa1b2c3d4
	pcapNanoseconds  = 0xa1b23c4d

	blockSection   = 0x0a0d0d0a
	blockInterface = 1
	blockOldPacket = 2
	blockSimple    = 3
	blockPacket    = 6
	blockOverhead  = 12
	byteOrderMagic = 0x1a2b3c4d

	optionResolution = 9
	optionTimeOffset = 14

	maxInterfaces = 4096
)

var byteOrders = [...]binary.ByteOrder{binary.LittleEndian, binary.BigEndian}

// packetReader gathers the datagrams of a capture. A packet that cannot be read
// does not hide the ones after it.
type packetReader struct {
	port       uint16
	datagrams  []Datagram
	packets    int
	unreadable int
	firstErr   error
	// radio says that a cooked capture had IEEE 802.15.4 frames.
	radio bool
}

func parsePackets(raw []byte, port uint16) ([]Datagram, error) {
	r := packetReader{port: port}
	var err error
	if order, tick := pcapMagic(raw); order != nil {
		err = r.pcap(raw, order, tick)
	} else if sectionOrder(raw) != nil {
		err = r.pcapng(raw)
	} else {
		return nil, errors.New("this is neither pcap nor pcapng; save the capture as one of those")
	}
	if r.unreadable > 1 {
		r.firstErr = fmt.Errorf("%w (%d packets are unreadable in all)", r.firstErr, r.unreadable)
	}
	// A capture on all interfaces has each radio frame again as an IP packet, so radio
	// frames are an error only if no datagram was found.
	if r.radio && len(r.datagrams) == 0 {
		err = errors.Join(errRadio, err)
	}
	return r.datagrams, errors.Join(r.firstErr, err)
}

func (r *packetReader) add(link linkType, frame []byte, at time.Time) error {
	r.packets++
	r.radio = r.radio || isCookedRadio(link, frame)
	d, err := unwrap(link, frame)
	switch {
	case !d.matchesPort(r.port):
	case err != nil:
		r.unreadable++
		if r.firstErr == nil {
			r.firstErr = fmt.Errorf("packet %d: %w", r.packets, err)
		}
	case len(r.datagrams) == maxDatagrams:
		return errTooMany
	case d.From.IsValid():
		d.Time = at.UTC()
		d.Line = r.packets
		r.datagrams = append(r.datagrams, d)
	}
	return nil
}

func (r *packetReader) damaged() error {
	return fmt.Errorf("packet %d: the file is cut short or damaged here; stop the capture before copying it", r.packets+1)
}

// pcapMagic returns a nil order unless raw is a pcap file.
func pcapMagic(raw []byte) (order binary.ByteOrder, tick time.Duration) {
	if len(raw) < 4 {
		return nil, 0
	}
	for _, order := range byteOrders {
		switch order.Uint32(raw) {
		case pcapMicroseconds:
			return order, time.Microsecond
		case pcapNanoseconds:
			return order, time.Nanosecond
		}
	}
	return nil, 0
}

func (r *packetReader) pcap(raw []byte, order binary.ByteOrder, tick time.Duration) error {
	if len(raw) < pcapHeaderSize {
		return r.damaged()
	}
	link := linkType(order.Uint32(raw[20:])) // The high half describes checksums.
	for rest := raw[pcapHeaderSize:]; len(rest) > 0; {
		if len(rest) < pcapRecordSize {
			return r.damaged()
		}
		frame, ok := firstBytes(rest[pcapRecordSize:], order.Uint32(rest[8:]))
		if !ok {
			return r.damaged()
		}
		at := time.Unix(int64(order.Uint32(rest)), int64(order.Uint32(rest[4:]))*int64(tick))
		if err := r.add(link, frame, at); err != nil {
			return err
		}
		rest = rest[pcapRecordSize+len(frame):]
	}
	return nil
}

// firstBytes returns the first n bytes of b. It compares in 64 bits because n need not
// fit an int.
func firstBytes(b []byte, n uint32) ([]byte, bool) {
	if int64(n) > int64(len(b)) {
		return nil, false
	}
	return b[:n], true
}

// sectionOrder returns nil unless raw starts with a pcapng section header.
func sectionOrder(raw []byte) binary.ByteOrder {
	for _, order := range byteOrders {
		if len(raw) >= blockOverhead && order.Uint32(raw) == blockSection && order.Uint32(raw[8:]) == byteOrderMagic {
			return order
		}
	}
	return nil
}

func (r *packetReader) pcapng(raw []byte) error {
	var s section
	for len(raw) > 0 {
		if order := sectionOrder(raw); order != nil {
			s = section{order: order}
		}
		if len(raw) < blockOverhead {
			return r.damaged()
		}
		block, ok := firstBytes(raw, s.order.Uint32(raw[4:]))
		if !ok || len(block) < blockOverhead {
			return r.damaged()
		}
		raw = raw[len(block):]
		if err := r.block(&s, s.order.Uint32(block), block[8:len(block)-4]); err != nil {
			return err
		}
	}
	return nil
}

// section is the part of a pcapng file that shares a byte order and interfaces.
type section struct {
	order   binary.ByteOrder
	devices []device
}

func (r *packetReader) block(s *section, kind uint32, body []byte) error {
	switch kind {
	case blockInterface:
		if len(body) < 8 || len(s.devices) == maxInterfaces {
			return r.damaged()
		}
		s.devices = append(s.devices, parseDevice(body, s.order))
	case blockSimple:
		if len(body) < 4 || len(s.devices) == 0 {
			return r.damaged()
		}
		frame := body[4:]
		// Cut to the snap length, or the block's padding would be taken for captured bytes.
		if snapped, ok := firstBytes(frame, s.devices[0].snapLength); ok && len(snapped) > 0 {
			frame = snapped
		}
		return r.add(s.devices[0].link, frame, time.Time{})
	case blockPacket, blockOldPacket:
		if len(body) < 20 {
			return r.damaged()
		}
		index := s.order.Uint32(body)
		if kind == blockOldPacket {
			index = uint32(s.order.Uint16(body))
		}
		frame, ok := firstBytes(body[20:], s.order.Uint32(body[12:]))
		if !ok || index >= uint32(len(s.devices)) {
			return r.damaged()
		}
		d := s.devices[index]
		return r.add(d.link, frame, d.time(uint64(s.order.Uint32(body[4:]))<<32|uint64(s.order.Uint32(body[8:]))))
	}
	return nil
}

// device is a pcapng interface description.
type device struct {
	link       linkType
	snapLength uint32
	// perSecond is the number of timestamp ticks in a second, or 0 if unusable.
	perSecond uint64
	epoch     int64
}

func parseDevice(body []byte, order binary.ByteOrder) device {
	d := device{link: linkType(order.Uint16(body)), snapLength: order.Uint32(body[4:]), perSecond: 1e6}
	for rest := body[8:]; len(rest) >= 4; {
		value, ok := firstBytes(rest[4:], uint32(order.Uint16(rest[2:])))
		switch code := order.Uint16(rest); {
		case !ok:
			return d
		case code == optionResolution && len(value) == 1:
			d.perSecond = ticksPerSecond(value[0])
		case code == optionTimeOffset && len(value) == 8:
			d.epoch = int64(order.Uint64(value))
		}
		rest = rest[min(4+(len(value)+3)&^3, len(rest)):]
	}
	return d
}

func ticksPerSecond(resolution byte) uint64 {
	const powerOfTwo, maxPowerOfTen = 0x80, 19
	if resolution&powerOfTwo != 0 {
		return 1 << (resolution &^ powerOfTwo)
	}
	if resolution > maxPowerOfTen {
		return 0
	}
	n := uint64(1)
	for range resolution {
		n *= 10
	}
	return n
}

func (d device) time(ticks uint64) time.Time {
	if d.perSecond == 0 {
		return time.Time{}
	}
	high, low := bits.Mul64(ticks%d.perSecond, 1e9)
	nanoseconds, _ := bits.Div64(high, low, d.perSecond)
	return time.Unix(d.epoch+int64(ticks/d.perSecond), int64(nanoseconds))
}
