package admin

import (
	"fmt"
	"io"
	"slices"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Printable returns a writer for whole lines of JSON or of a log. It escapes the characters
// that JSON allows but that control a terminal, such as the 8-bit control codes and the marks
// that reverse text.
func Printable(w io.Writer) io.Writer { return escaper{w} }

type escaper struct{ out io.Writer }

func (e escaper) Write(line []byte) (int, error) {
	const del = 0x7f
	if !slices.ContainsFunc(line, func(c byte) bool { return c >= del }) {
		return e.out.Write(line)
	}
	escaped := make([]byte, 0, len(line))
	for _, r := range string(line) {
		if r < del || unicode.IsPrint(r) {
			escaped = utf8.AppendRune(escaped, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, unit)
		}
	}
	if _, err := e.out.Write(escaped); err != nil {
		return 0, err
	}
	return len(line), nil
}
