// Package textfile reads text files as editors and spreadsheets save them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
)

// Read returns the file's text after Decode. A file of more than limit bytes is
// an error.
func Read(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // The file was only read.
	raw, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(raw)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes for this kind of file", path, limit)
	}
	return Decode(raw), nil
}

// Decode turns UTF-8 or UTF-16, with or without a byte-order mark and with any
// line ending, into UTF-8 with "\n". Bytes of a legacy code page stay as they
// are; see FromWindows1252.
func Decode(raw []byte) []byte {
	if order := utf16Order(raw); order != nil {
		units := make([]uint16, len(raw)/2)
		for i := range units {
			units[i] = order.Uint16(raw[2*i:])
		}
		raw = []byte(string(utf16.Decode(units)))
	}
	raw = bytes.TrimLeft(raw, "\ufeff")
	raw = bytes.TrimSuffix(raw, []byte{0x1a}) // DOS's end-of-file mark.
	raw = bytes.ReplaceAll(raw, []byte("\r\r\n"), []byte("\n"))
	raw = bytes.ReplaceAll(raw, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(raw, []byte("\r"), []byte("\n"))
}

// utf16Order returns nil unless the text starts with a UTF-16 byte-order mark,
// or with an ASCII character written in two bytes.
func utf16Order(raw []byte) binary.ByteOrder {
	switch {
	case len(raw) < 2:
		return nil
	case raw[0] == 0xff && raw[1] == 0xfe, raw[0] != 0 && raw[1] == 0:
		return binary.LittleEndian
	case raw[0] == 0xfe && raw[1] == 0xff, raw[0] == 0 && raw[1] != 0:
		return binary.BigEndian
	}
	return nil
}
