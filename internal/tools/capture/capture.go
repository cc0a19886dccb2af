// Package capture reads recorded messages: hex text, raw bytes, and the UDP
// payloads of pcap and pcapng files.
//
// With an error, every function also returns the datagrams that it could read.
package capture

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/plural"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// The whole input is held in memory, so both its size and the number of
// messages in it are bounded.
const (
	maxSize      = 32 << 20
	maxDatagrams = 500_000
)

var errTooMany = fmt.Errorf("there are more than %d messages; split the input", maxDatagrams)

// Datagram is one recorded message, which may be invalid.
type Datagram struct {
	// Data may alias the input.
	Data []byte
	// From, To and Time are zero where the input does not give them.
	From, To netip.AddrPort
	Time     time.Time
	// Line counts from 1: the line of hex text, the packet of a pcap file as
	// Wireshark numbers it, or the message of raw input.
	Line int
}

// Format is a kind of input.
type Format string

// The formats. Pcap includes pcapng.
const (
	Auto Format = "auto"
	Hex  Format = "hex"
	Raw  Format = "raw"
	Pcap Format = "pcap"
)

// Options say how to read an input. The zero value detects the format and keeps
// every datagram.
type Options struct {
	Format Format
	// Port, unless 0, keeps only the captured packets from or to that UDP port.
	Port uint16
}

// ReadFile returns the datagrams of a file in any format.
func ReadFile(path string) ([]Datagram, error) {
	raw, err := LoadFile(path)
	if err != nil {
		return nil, err
	}
	datagrams, err := Parse(raw)
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return datagrams, err
}

// LoadFile is Load for a file. Its errors name the file.
func LoadFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // The file was only read.
	return Load(f, path)
}

// Load reads the named input to its end, unless it is too large to parse.
func Load(r io.Reader, name string) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, maxSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxSize {
		return nil, fmt.Errorf("%s is larger than %d MiB; split it, with editcap -c if it is a packet capture", name, maxSize>>20)
	}
	return raw, nil
}

// Parse returns the datagrams of an input in any format.
func Parse(raw []byte) ([]Datagram, error) { return Options{}.Parse(raw) }

// Parse returns the datagrams of an input. It is an error if there are none.
func (o Options) Parse(raw []byte) ([]Datagram, error) {
	if o.Format == "" || o.Format == Auto {
		if bytes.HasPrefix(raw, []byte("\x1f\x8b\x08")) {
			return nil, errors.New("the input is compressed; unpack it with gunzip first")
		}
		o.Format = Detect(raw)
	}
	var datagrams []Datagram
	var err error
	switch o.Format {
	case Hex:
		datagrams, err = parseHex(string(textfile.Decode(raw)), o.Port)
	case Raw:
		datagrams, err = parseRaw(raw)
	case Pcap:
		datagrams, err = parsePackets(raw, o.Port)
	default:
		return nil, fmt.Errorf("%q is not an input format; use auto, hex, raw or pcap", o.Format)
	}
	switch {
	case err != nil || len(datagrams) > 0:
		return datagrams, err
	case o.Port != 0 && o.Format != Raw:
		return nil, fmt.Errorf("there is no UDP packet from or to port %d; check the port", o.Port)
	case o.Format == Pcap:
		return nil, errors.New("there is no UDP packet; capture on the interface where the meters' messages arrive")
	}
	return nil, errors.New("there is no message; give hex text, raw messages or a pcap file")
}

// Detect returns Hex, Raw or Pcap.
func Detect(raw []byte) Format {
	if order, _ := pcapMagic(raw); order != nil || sectionOrder(raw) != nil {
		return Pcap
	}
	if CheckProtocol(raw) != nil {
		return Raw
	}
	// Binary data can pass for UTF-16, but hex text in UTF-16 is half zeros.
	zeros := bytes.Count(raw, []byte{0})
	hasBOM := bytes.HasPrefix(raw, []byte{0xff, 0xfe}) || bytes.HasPrefix(raw, []byte{0xfe, 0xff})
	if zeros > 0 && zeros < len(raw)/3 && !hasBOM {
		return Raw
	}
	for _, c := range textfile.Decode(raw) {
		if c < ' ' && c != '\n' && c != '\t' {
			return Raw
		}
	}
	return Hex
}

// parseRaw splits raw input into messages. If that fails because the input is another
// protocol, the error names that protocol.
func parseRaw(raw []byte) ([]Datagram, error) {
	datagrams, err := split(raw)
	if err == nil {
		return datagrams, nil
	}
	if cause := checkStreamProtocol(raw); cause != nil {
		return nil, cause
	}
	return datagrams, err
}

// split divides messages that are stored back to back. It reads them as Compressed IPFIX,
// whose Length has only 8 bits, if that covers the whole input. Otherwise it reads them as
// TinyIPFIX, unless that fails too and gives fewer messages.
func split(raw []byte) ([]Datagram, error) {
	compressed, compressedErr := splitBy(raw, compressedLength)
	if compressedErr == nil {
		return compressed, nil
	}
	datagrams, err := splitBy(raw, messageLength)
	if err != nil && len(compressed) > len(datagrams) {
		return compressed, compressedErr
	}
	return datagrams, err
}

func splitBy(raw []byte, length func([]byte) int) ([]Datagram, error) {
	var datagrams []Datagram
	for at := 0; at < len(raw); {
		if len(datagrams) == maxDatagrams {
			return datagrams, errTooMany
		}
		rest := raw[at:]
		n := length(rest)
		if n < tinyipfix.MinHeaderSize || n > len(rest) {
			return datagrams, fmt.Errorf("raw message %d, at byte %d: its Length is %d, with %s left; "+
				"raw input must be whole messages back to back", len(datagrams)+1, at, n, plural.Count(len(rest), "byte"))
		}
		datagrams = append(datagrams, Datagram{Data: rest[:n:n], Line: len(datagrams) + 1})
		at += n
	}
	return datagrams, nil
}

// messageLength returns what the header at the start of b gives as its length.
func messageLength(b []byte) int {
	if len(b) < 2 {
		return 0
	}
	// Plain IPFIX begins like a 10-byte TinyIPFIX message, whose fifth byte is
	// the length of its one set.
	const ipfixVersion, ipfixHeaderSize, setLength = 10, 16, 7
	if len(b) >= ipfixHeaderSize && be16(b) == ipfixVersion && b[4] != setLength {
		if n := be16(b[2:]); n >= ipfixHeaderSize && n <= len(b) {
			return n
		}
	}
	return be16(b) & tinyipfix.MaxMessageSize
}

// compressedLength is messageLength for Compressed IPFIX. It returns 0 for other data.
func compressedLength(b []byte) int {
	const version = 8
	if len(b) < 2 || b[0]>>4 != version {
		return 0
	}
	return int(b[1])
}

func be16(b []byte) int { return int(binary.BigEndian.Uint16(b)) }
