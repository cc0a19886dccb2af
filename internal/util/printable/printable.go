// Package printable finds and replaces control characters, so that text from the network
// or a file cannot send escape sequences to a terminal.
package printable

import (
	"strings"
	"unicode"
)

// Is reports whether every character of the text is printable. A byte that is not
// UTF-8 counts as the replacement character, which is printable.
func Is(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}

// Replace puts mark in place of each character that is not printable.
func Replace(text string, mark rune) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return mark
	}, text)
}
