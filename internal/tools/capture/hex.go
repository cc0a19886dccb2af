package capture

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

// hexReader reads lines that are each a message, and dumps that span lines.
type hexReader struct {
	port      uint16
	datagrams []Datagram
	// dump is the hex dump being read. offsetWidth is the number of characters in its
	// offset column, or 0 outside a dump.
	dump        Datagram
	offsetWidth int
}

func parseHex(text string, port uint16) ([]Datagram, error) {
	r := hexReader{port: port}
	number := 0
	for line := range strings.Lines(text) {
		number++
		if err := r.line(strings.TrimFunc(line, isBlank), number); err != nil {
			return r.datagrams, fmt.Errorf("line %d: %w", number, err)
		}
		if len(r.datagrams) > maxDatagrams {
			return r.datagrams[:maxDatagrams], errTooMany
		}
	}
	r.endDump()
	return r.datagrams, nil
}

func (r *hexReader) line(line string, number int) error {
	if line == "" || line[0] == '#' {
		return nil
	}
	if line == "*" {
		return errors.New(`"*" stands for rows that the dump left out; dump again with -v`)
	}
	first, rest := line, ""
	if i := strings.IndexFunc(line, isBlank); i >= 0 {
		first, rest = line[:i], strings.TrimLeftFunc(line[i:], isBlank)
	}
	digits, colon := strings.CutSuffix(strings.TrimPrefix(first, "0x"), ":")
	offset, err := strconv.ParseUint(digits, 16, 32)
	isOffset := err == nil && len(digits) >= 4
	switch {
	case isOffset && offset == 0 && rest != "":
		// No message starts with two zero bytes: its Length would be 0.
		r.endDump()
		r.dump = Datagram{Line: number}
		r.offsetWidth = len(first)
		return r.row(rest, colon)
	case isOffset && len(first) == r.offsetWidth:
		size := uint64(len(r.dump.Data))
		if octal, _ := strconv.ParseUint(digits, 8, 32); offset != size && octal != size { // od counts in octal.
			return fmt.Errorf("offset %s follows %#x bytes of the dump; copy all its rows, and start each dump at offset 0",
				digits, size)
		}
		return r.row(rest, colon)
	}
	r.endDump()
	data, err := hexBytes(line)
	if len(data) > 0 {
		r.datagrams = append(r.datagrams, Datagram{Data: data, Line: number})
	}
	return err
}

// row adds the bytes of a dump's row, given without its offset. The text column can look
// like hex, so it is found by the gap or the character that comes before it.
func (r *hexReader) row(row string, colon bool) error {
	gap := "   " // Wireshark, which may also put two spaces amid the bytes.
	if colon {
		gap = "  " // xxd and tcpdump.
	}
	for _, mark := range []string{gap, "|", ">", "#"} {
		row, _, _ = strings.Cut(row, mark)
	}
	for _, word := range strings.Fields(row) {
		b, err := hex.DecodeString(word)
		if err != nil {
			return fmt.Errorf("%.24q is not a byte in hex; copy the dump with its spacing unchanged", word)
		}
		if len(b) > 1 && !colon {
			return errors.New("this dump shows words, whose bytes may be swapped; dump again with hexdump -C or xxd")
		}
		r.dump.Data = append(r.dump.Data, b...)
	}
	return nil
}

// endDump works out what was dumped: a whole frame, a file of messages, or one
// message.
func (r *hexReader) endDump() {
	dump := r.dump
	r.dump = Datagram{}
	r.offsetWidth = 0
	if len(dump.Data) == 0 {
		return
	}
	for _, link := range []linkType{linkEthernet, linkSLL, linkSLL2, linkRaw, linkNull} {
		if d, err := unwrap(link, dump.Data); err == nil && d.From.IsValid() {
			d.Line = dump.Line
			if d.matchesPort(r.port) {
				r.datagrams = append(r.datagrams, d)
			}
			return
		}
	}
	messages, err := split(dump.Data)
	if err != nil {
		messages = []Datagram{dump}
	}
	for _, d := range messages {
		d.Line = dump.Line
		r.datagrams = append(r.datagrams, d)
	}
}

// hexBytes reads one message, as typed or as copied from source code or a log.
func hexBytes(line string) ([]byte, error) {
	line, _, _ = strings.Cut(line, "#")
	line, _, _ = strings.Cut(line, "//")
	var data []byte
	for word := range strings.FieldsFuncSeq(strings.ReplaceAll(line, `\x`, ` \x`), isSeparator) {
		digits, escaped := strings.CutPrefix(word, `\x`)
		if escaped && len(digits) != 2 {
			return nil, fmt.Errorf(`\x must have two hex digits, not %.24q; write every byte as \xNN`, digits)
		}
		if len(word) > 2 && strings.EqualFold(word[:2], "0x") {
			digits = word[2:]
			if len(digits) == 1 {
				digits = "0" + digits
			}
		}
		for _, c := range digits {
			if !unicode.Is(unicode.ASCII_Hex_Digit, c) {
				return nil, fmt.Errorf("%q in %.24q is not a hex digit; write one message per line, and start comments with #",
					c, word)
			}
		}
		var err error
		data, err = hex.AppendDecode(data, []byte(digits))
		if err != nil {
			return nil, fmt.Errorf("%.24q has an odd number of hex digits; write two for each byte", word)
		}
	}
	return data, nil
}

// isBlank reports whether c is a space, or an invisible character that comes from web
// pages and concatenated files.
func isBlank(c rune) bool { return unicode.IsSpace(c) || c == '\ufeff' || c == '\u200b' }

func isSeparator(c rune) bool { return isBlank(c) || strings.ContainsRune(`:,;-"'{}[]`, c) }
