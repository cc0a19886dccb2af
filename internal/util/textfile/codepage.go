package textfile

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// windows1252 has the characters from byte 0x80 to 0x9f. The later ones have
	// the same numbers in Unicode.
	windows1252 = "€\ufffd‚ƒ„…†‡ˆ‰Š‹Œ\ufffdŽ\ufffd\ufffd‘’“”•–—˜™š›œ\ufffdžŸ"
	// unitSymbols have the same bytes in all, or nearly all, of Windows's code pages
	// from 1250 to 1258.
	unitSymbols = "°±²³µ·‰€\u00a0"
)

// FromWindows1252 reads the bytes that are not UTF-8 as Windows-1252, in which Excel
// saves CSV in western Europe and the Americas. It reports whether there were any.
func FromWindows1252(text []byte) (converted []byte, legacy bool) {
	if utf8.Valid(text) {
		return text, false
	}
	low := []rune(windows1252)
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if r == utf8.RuneError && size == 1 {
			r = rune(text[0])
			if i := int(r - 0x80); i < len(low) {
				r = low[i]
			}
		}
		converted = utf8.AppendRune(converted, r)
		text = text[size:]
	}
	return converted, true
}

// DependsOnCodePage reports whether a result of FromWindows1252 could be wrong, because
// it has characters that differ between Windows's code pages.
func DependsOnCodePage(text string) bool {
	return strings.ContainsFunc(text, func(r rune) bool {
		return r > unicode.MaxASCII && !strings.ContainsRune(unitSymbols, r)
	})
}
