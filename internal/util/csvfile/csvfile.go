// Package csvfile reads CSV files as spreadsheets and people write them. Sniff finds
// the separator and the header row, and Table.Rows reads from the header on.
package csvfile

import (
	"encoding/csv"
	"errors"
	"io"
	"iter"
	"strings"
	"unicode/utf8"
)

// NoSeparator is the separator of a file with one column, in which a comma is part
// of a number.
const NoSeparator = '\x1f'

// Options describe a kind of file. Set either IsColumnName or IsData.
type Options struct {
	// IsColumnName is for files whose column names are known in advance. The header
	// is then the first line that has two of them.
	IsColumnName func(cell string) bool
	// IsData is for files whose columns may have any names. The header is then the
	// fullest row near the top in which no cell is data.
	IsData func(cell string) bool
	// Comment, unless 0, is the character that starts a comment line.
	Comment rune
	// Clean removes invisible characters, empty rows and Excel's "sep=;" line.
	Clean bool
}

// Table is a CSV file whose separator and header have been found.
type Table struct {
	Separator rune

	options Options
	text    string
	// skippedLines is the number of lines of the file that come before text.
	skippedLines int
	// titleRows is the number of rows of text that come before the header.
	titleRows int
}

// Row is one record. Its cells are trimmed, and each run of spaces is one plain space.
type Row struct {
	// Line is the line of the file on which the row starts, counted from 1.
	Line  int
	Cells []string
}

// IsWorkbook reports whether a file is a ZIP archive or an Excel workbook, not text.
func IsWorkbook(text string) bool {
	return strings.HasPrefix(text, "PK\x03\x04") || strings.HasPrefix(text, "\xd0\xcf\x11\xe0")
}

// Rows yields the header and then the rows below it. It stops after a row with wrong
// quotes, for which it yields an error and a Row that has only its Line. Quoting is
// strict, because an unclosed quote would otherwise swallow rows unnoticed.
func (t Table) Rows() iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		reader := csv.NewReader(strings.NewReader(t.text))
		reader.Comma = t.Separator
		reader.Comment = t.options.Comment
		reader.FieldsPerRecord = -1
		reader.TrimLeadingSpace = t.Separator != '\t' // With tabs it would swallow empty cells.
		for count := 0; ; {
			row, err := t.readRow(reader)
			if errors.Is(err, io.EOF) {
				return
			}
			if err != nil {
				yield(row, err)
				return
			}
			if t.options.Clean && (row.filled() == 0 || count == 0 && strings.HasPrefix(row.Cells[0], "sep=")) {
				continue
			}
			count++
			if count > t.titleRows && !yield(row, nil) {
				return
			}
		}
	}
}

func (t Table) readRow(reader *csv.Reader) (Row, error) {
	cells, err := reader.Read()
	if syntax, ok := errors.AsType[*csv.ParseError](err); ok {
		return Row{Line: t.skippedLines + syntax.StartLine}, err
	}
	if err != nil {
		return Row{}, err
	}
	for i, cell := range cells {
		if t.options.Clean {
			cell = removeInvisible(cell)
		}
		cells[i] = strings.Join(strings.Fields(cell), " ")
	}
	line, _ := reader.FieldPos(0)
	return Row{Line: t.skippedLines + line, Cells: cells}, nil
}

// invisible removes the zero-width characters that come from web pages and
// fixed-width exports.
var invisible = strings.NewReplacer("\x00", "", "\ufeff", "", "\u200b", "", "\u200e", "", "\u200f", "", "\u2060", "", "\u00ad", "")

// removeInvisible makes cells that look the same compare as equal.
func removeInvisible(cell string) string {
	if !utf8.ValidString(cell) {
		cell = strings.ReplaceAll(cell, "\xa0", " ") // This is the no-break space of Windows's code pages.
	}
	return invisible.Replace(cell)
}

// filled returns the number of cells that are not empty.
func (r Row) filled() int {
	n := 0
	for _, cell := range r.Cells {
		if cell != "" {
			n++
		}
	}
	return n
}
