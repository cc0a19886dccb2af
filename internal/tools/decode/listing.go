package decode

import (
	"bufio"
	"fmt"
	"strings"
)

const (
	bytesPerRow = 8
	// Each byte takes two digits and a space, after the offset and two spaces.
	byteWidth = 3
	margin    = 7
)

// listing prints one message as rows of offset, bytes and meaning. Write errors
// stay in out until it is flushed.
type listing struct {
	out  *bufio.Writer
	data []byte
	// at is the offset of the first byte not yet printed.
	at int
	// pendingErr is an error that is yet to be printed, under the byte at offset errAt.
	pendingErr error
	errAt      int
	broken     bool
}

// row prints the next n bytes and what they mean.
func (l *listing) row(n int, meaning string) {
	for end := l.at + n; l.at < end; meaning = "" {
		start := l.at
		l.at = min(start+bytesPerRow, end)
		line := fmt.Sprintf("%5d  %-*s %s", start, bytesPerRow*byteWidth, fmt.Sprintf("% x", l.data[start:l.at]), meaning)
		fmt.Fprintln(l.out, strings.TrimRight(line, " "))
		// An error at the very end means a missing byte, so point to where it would be.
		if l.pendingErr != nil && (l.errAt < l.at || l.at == len(l.data)) {
			l.printError(l.errAt - start)
		}
	}
}

// rest prints what is left of the message.
func (l *listing) rest(meaning string) {
	l.row(len(l.data)-l.at, meaning)
	if l.pendingErr != nil {
		l.printError(0)
	}
}

// note prints a line in the column of meanings.
func (l *listing) note(text string) {
	fmt.Fprintf(l.out, "%*s%s\n", margin+bytesPerRow*byteWidth+1, "", text)
}

// fail marks a byte that is yet to be printed.
func (l *listing) fail(offset int, err error) {
	l.pendingErr = err
	l.errAt = offset
	l.broken = true
}

// printError prints the pending error with a marker under the given byte of the row.
func (l *listing) printError(column int) {
	fmt.Fprintf(l.out, "%*s^^ BROKEN: %v\n", margin+column*byteWidth, "", l.pendingErr)
	l.pendingErr = nil
}
