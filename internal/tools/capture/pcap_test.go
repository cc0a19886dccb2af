package capture

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	payload = "080501ab0c"
	udp     = "9c411283000d0000" + payload // From port 40001 to 4739.
	macs    = "020000000001020000000002"
	v6Pair  = "20010db8000000000000000000000001" + "20010db8000000000000000000000002"
	from4   = "192.0.2.1:40001"
	from6   = "[2001:db8::1]:40001"
)

var (
	captured = time.Unix(1700000000, 250e6)
	orders   = []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian}
)

func ipv4(flags, protocol int, body string) string {
	return fmt.Sprintf("4500%04x0001%04x40%02x0000c0000201c0000202%s", 20+len(body)/2, flags, protocol, body)
}

func ipv6(next int, body string) string {
	return fmt.Sprintf("60000000%04x%02x40%s%s", len(body)/2, next, v6Pair, body)
}

var frames = map[string]struct {
	link        linkType
	frame, from string
}{
	"padded Ethernet": {1, macs + "0800" + ipv4(0x4000, 17, udp) + "00000000", from4},
	"two VLAN tags":   {1, macs + "88a80001" + "81000002" + "86dd" + ipv6(17, udp), from6},
	"SLL":             {113, "00000001000602000000000100000800" + ipv4(0, 17, udp), from4},
	"SLL2":            {276, "86dd000000000001000100060200000000010000" + ipv6(17, udp), from6},
	"null":            {0, "1e000000" + ipv6(17, udp), from6},
	"loop":            {108, "00000002" + ipv4(0, 17, udp), from4},
	"IPv4 options":    {228, "460000250001000040110000c0000201c000020201010101" + udp, from4},
	"RPL tunnel":      {101, ipv6(0, "29006304001e0100"+ipv6(17, udp)), from6},
	"lone fragment":   {229, ipv6(44, "1100000000000001"+udp), from6},
}

func words(order binary.AppendByteOrder, values ...uint32) []byte {
	var b []byte
	for _, v := range values {
		b = order.AppendUint32(b, v)
	}
	return b
}

func halves(order binary.AppendByteOrder, a, b uint16) []byte {
	return order.AppendUint16(order.AppendUint16(nil, a), b)
}

func pcapFile(order binary.AppendByteOrder, link linkType, frames ...[]byte) []byte {
	file := slices.Concat(words(order, 0xa1b2c3d4), halves(order, 2, 4), words(order, 0, 0, 65535, uint32(link)))
	for _, f := range frames {
		file = slices.Concat(file, words(order, 1700000000, 250000, uint32(len(f)), uint32(len(f))), f)
	}
	return file
}

func block(order binary.AppendByteOrder, kind uint32, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	body = append(body, make([]byte, -len(body)&3)...)
	size := uint32(len(body) + 12)
	return slices.Concat(words(order, kind, size), body, words(order, size))
}

// pcapngFile counts time in 1/1024 s from an offset of 1700000000 s.
func pcapngFile(order binary.AppendByteOrder, link linkType, frames ...[]byte) []byte {
	file := slices.Concat(
		block(order, 0x0a0d0d0a, words(order, 0x1a2b3c4d), halves(order, 1, 0), words(order, 1<<32-1, 1<<32-1)),
		block(order, 1, halves(order, uint16(link), 0), words(order, 0),
			halves(order, 9, 1), []byte{0x8a, 0, 0, 0}, halves(order, 14, 8), order.AppendUint64(nil, 1700000000)))
	for _, f := range frames {
		file = append(file, block(order, 6, words(order, 0, 0, 256, uint32(len(f)), uint32(len(f))), f)...)
	}
	return file
}

func TestLinkTypes(t *testing.T) {
	for name, c := range frames {
		t.Run(name, func(t *testing.T) {
			for _, order := range orders {
				for _, file := range [][]byte{pcapFile(order, c.link, unhex(c.frame)), pcapngFile(order, c.link, unhex(c.frame))} {
					got, err := Parse(file)
					if err != nil {
						t.Fatal(err)
					}
					wantMessages(t, got, payload)
					if d := got[0]; d.From.String() != c.from || d.To.Port() != 4739 || !d.Time.Equal(captured) || d.Line != 1 {
						t.Errorf("%v: got %+v", order, d)
					}
					for size := range len(file) {
						if _, err := (Options{Format: Pcap}).Parse(file[:size]); err == nil {
							t.Fatalf("%v: no error for the first %d bytes", order, size)
						}
					}
				}
			}
		})
	}
}

func TestSectionsAndSimplePackets(t *testing.T) {
	frame := unhex(ipv4(0, 17, udp))
	got, err := Parse(slices.Concat(
		pcapngFile(binary.LittleEndian, 1, unhex(macs+"08060001")),
		pcapngFile(binary.BigEndian, 101),
		block(binary.BigEndian, 3, words(binary.BigEndian, uint32(len(frame))), frame)))
	if err != nil {
		t.Fatal(err)
	}
	wantMessages(t, got, payload)
	if got[0].Line != 2 || !got[0].Time.IsZero() {
		t.Errorf("got %+v, want packet 2 without a time", got[0])
	}
}

func TestUnreadablePacketsDoNotHideOthers(t *testing.T) {
	good := unhex(ipv4(0, 17, udp))
	for _, c := range []struct{ frame, want string }{
		{ipv4(0x2000, 17, udp), "packet 2: it is an IP fragment"},
		{ipv6(44, "1100000100000001"+udp), "packet 2: it is an IP fragment"},
		{strings.TrimSuffix(ipv4(0, 17, udp), "0c"), "packet 2: only part of it was captured"},
		{ipv4(0, 17, udp[:20]), "packet 2: its UDP length is 13, but IP carries 10"},
	} {
		file := pcapFile(binary.LittleEndian, 101, unhex(ipv4(0, 6, udp)), unhex(c.frame), unhex(ipv4(1, 17, udp)), good)
		got, err := Parse(file)
		wantError(t, err, c.want)
		wantMessages(t, got, payload)
		_, err = Options{Port: 53}.Parse(file)
		wantError(t, err, "no UDP packet from or to port 53")
	}
	_, err := Parse(pcapFile(binary.LittleEndian, 127, good, good))
	wantError(t, err, "packet 1: link type 127 is not supported")
	wantError(t, err, "2 packets are unreadable")
}

func TestRadioFramesBesideTheirIPPacketsAreNoError(t *testing.T) {
	radio := unhex("000003240000000000000000000000f6" + "41c801cdabffff0102")
	lowpan := unhex("000003390000000000000000000086dd" + ipv6(17, udp))
	got, err := Parse(pcapFile(binary.LittleEndian, 113, radio, lowpan))
	if err != nil {
		t.Error(err)
	}
	wantMessages(t, got, payload)
}

func TestFilesOfWireshark(t *testing.T) {
	var text []byte
	for _, message := range []string{templateHex, dataHex} {
		text = fmt.Appendf(text, "1700000000.25\n%s", hex.Dump(unhex(message)))
	}
	for _, c := range []struct{ args, from string }{
		{"-F pcap -4 192.0.2.1,192.0.2.2", from4},
		{"-F nsecpcap -l 101 -6 2001:db8::1,2001:db8::2", from6},
		{"-F pcapng -6 2001:db8::1,2001:db8::2", from6},
	} {
		t.Run(c.args, func(t *testing.T) {
			t.Parallel()
			file := run(t, text, "text2pcap", strings.Fields(c.args+" -q -t %s.%f -u 40001,4739 - -")...)
			for _, input := range [][]byte{file, run(t, file, "tshark", "-n", "-x", "-r", "-")} {
				got, err := Options{Port: 4739}.Parse(input)
				if err != nil {
					t.Fatal(err)
				}
				wantMessages(t, got, templateHex, dataHex)
				if d := got[1]; d.From.String() != c.from || Detect(input) == Pcap && !d.Time.Equal(captured) {
					t.Errorf("got %+v", d)
				}
			}
		})
	}
}
