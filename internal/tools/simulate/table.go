package simulate

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tinyipfix/concentrator/internal/util/plural"
)

const (
	// headerSearch is how many rows from the top may hold the header.
	headerSearch = 20
	// maxColumns keeps a file that is not a table from costing much time.
	maxColumns = 1000
	// noSeparator reads a file of one column, in which a comma is part of a number.
	noSeparator = '\x1f'
)

// row is a line of a CSV file that is not empty. Its cells have been through cleanCell.
type row struct {
	line  int
	cells []string
}

// table is a CSV file in which every row is as wide as the header.
type table struct {
	separator rune
	header    []string
	rows      []row
}

// readTable finds the separator and the header of decoded text.
func readTable(text []byte) (*table, error) {
	if bytes.HasPrefix(text, []byte("PK\x03\x04")) || bytes.HasPrefix(text, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New("this is a workbook or an archive; save the sheet as CSV")
	}
	separator, at := findSeparator(text)
	if at < 0 {
		return nil, errors.New("found no header; the file needs a row of column names above rows of numbers")
	}
	rows, err := readRows(text, separator, len(text))
	if err != nil {
		return nil, err
	}
	t := &table{separator: separator, header: trimEmpty(rows[at].cells)}
	if len(t.header) > maxColumns {
		return nil, fmt.Errorf("line %d has %d columns, and the limit is %d", rows[at].line, len(t.header), maxColumns)
	}
	for _, r := range rows[at+1:] {
		if len(r.cells) < len(t.header) || len(trimEmpty(r.cells)) > len(t.header) {
			hint := "give every row a cell for each column"
			if separator == ',' && len(r.cells) > len(t.header) {
				hint = "a comma in a number or a text needs quotes around the cell"
			}
			return nil, fmt.Errorf("line %d has %s, but the header on line %d has %d; %s",
				r.line, plural.Count(len(r.cells), "cell"), rows[at].line, len(t.header), hint)
		}
		// Files that were joined repeat their header.
		if r.cells = r.cells[:len(t.header)]; !slices.Equal(r.cells, t.header) {
			t.rows = append(t.rows, r)
		}
	}
	if len(t.rows) == 0 {
		return nil, fmt.Errorf("there are no rows below the header on line %d", rows[at].line)
	}
	return t, t.checkFooter()
}

// checkFooter keeps a spreadsheet's last row of totals from becoming a reading.
func (t *table) checkFooter() error {
	last := t.rows[len(t.rows)-1]
	for column, cell := range last.cells {
		if slices.Contains([]string{"total", "totals", "sum", "average"}, strings.ToLower(cell)) &&
			slices.IndexFunc(t.rows, func(r row) bool { return r.cells[column] == cell }) == len(t.rows)-1 {
			return t.errorAt(last, column, errors.New("looks like a row of totals, not a reading; remove the row"))
		}
	}
	return nil
}

// findSeparator returns the separator and the index of the header among the
// rows, which is -1 if there is none. The comma comes last because it also
// occurs within names and numbers.
func findSeparator(text []byte) (separator rune, header int) {
	for _, separator := range "\t;|," {
		rows, _ := readRows(text, separator, headerSearch) // The full read reports errors.
		at := findHeader(rows)
		if at >= 0 && filled(rows[at]) > 1 && (separator == ',' || at+1 == len(rows) || len(rows[at+1].cells) > 1) {
			return separator, at
		}
	}
	rows, _ := readRows(text, noSeparator, headerSearch)
	if len(rows) > 0 && strings.ContainsAny(rows[0].cells[0], "\t;|,") {
		return noSeparator, -1 // Several columns, but no names.
	}
	return noSeparator, findHeader(rows)
}

// findHeader returns the index of the fullest row without numbers, or -1. Rows
// above it are titles, and so must be less full: none of them is ever data.
func findHeader(rows []row) int {
	header, fullest := -1, 0
	for i, r := range rows {
		if n := filled(r); n > fullest {
			if fullest = n; !slices.ContainsFunc(r.cells, isNumber) {
				header = i
			}
		}
	}
	return header
}

// readRows returns at most limit rows, and those before an error.
func readRows(text []byte, separator rune, limit int) ([]row, error) {
	reader := csv.NewReader(bytes.NewReader(text))
	reader.Comma, reader.FieldsPerRecord = separator, -1
	reader.TrimLeadingSpace = separator != '\t'
	var rows []row
	for len(rows) < limit {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			// Lenient quoting would let an unclosed quote swallow rows unnoticed.
			return rows, fmt.Errorf(`%w; put quotes around the whole cell, and write a quote within it as ""`, err)
		}
		for i, cell := range cells {
			cells[i] = cleanCell(cell)
		}
		line, _ := reader.FieldPos(0)
		r := row{line, cells}
		// Excel puts a line such as "sep=;" first.
		if hint := len(rows) == 0 && strings.HasPrefix(cells[0], "sep="); !hint && filled(r) > 0 {
			rows = append(rows, r)
		}
	}
	return rows, nil
}

// invisibles removes the characters without width that come along from web pages and
// fixed-width exports.
var invisibles = strings.NewReplacer("\x00", "", "\ufeff", "", "\u200b", "", "\u200e", "", "\u200f", "", "\u2060", "", "\u00ad", "")

// cleanCell trims a cell, and makes each run of spaces of any kind one plain space,
// so that names which look the same are the same.
func cleanCell(cell string) string {
	if !utf8.ValidString(cell) {
		cell = strings.ReplaceAll(cell, "\xa0", " ") // The no-break space of Windows's code pages.
	}
	return strings.Join(strings.Fields(invisibles.Replace(cell)), " ")
}

func filled(r row) int {
	n := 0
	for _, cell := range r.cells {
		if cell != "" {
			n++
		}
	}
	return n
}

func trimEmpty(cells []string) []string {
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// words returns the runs of ASCII letters and digits in a column's name, in
// lower case. They are the same in every code page.
func words(name string) []string {
	return strings.FieldsFunc(strings.ToLower(name), func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9')
	})
}

// looselyEqual compares letters and digits. If the header is in a legacy code
// page, only those of ASCII can be compared.
func looselyEqual(header, name string) bool {
	legacy := !utf8.ValidString(header)
	keep := func(r rune) rune {
		if legacy && r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return -1
		}
		return unicode.ToLower(r)
	}
	name = strings.Map(keep, name)
	return name != "" && name == strings.Map(keep, header)
}

// column finds the column that a flag names. Letter case, spaces and
// punctuation count only where they tell two columns apart.
func (t *table) column(flag, name string) (int, error) {
	for _, matches := range []func(string) bool{
		func(h string) bool { return h == name },
		func(h string) bool { return strings.EqualFold(h, strings.TrimSpace(name)) },
		func(h string) bool { return looselyEqual(h, name) },
	} {
		first := slices.IndexFunc(t.header, matches)
		if first < 0 {
			continue
		}
		if n := slices.IndexFunc(t.header[first+1:], matches); n >= 0 {
			return 0, fmt.Errorf("%s %q could be column %d or %d; rename one of them", flag, name, first+1, first+n+2)
		}
		return first, nil
	}
	return 0, fmt.Errorf("%s %q names no column; the header has %.40q", flag, name, t.header)
}

// numeric reports whether a column is meant to hold numbers. A few cells that
// are not must lead to an error, not to a column silently left out.
func (t *table) numeric(column int) bool {
	numbers, others := 0, 0
	for _, r := range t.rows {
		if cell := r.cells[column]; isNumber(cell) {
			numbers++
		} else if cell != "" {
			others++
		}
	}
	return numbers > 0 && numbers >= others
}

// errorAt says what is wrong with a cell; the problem continues the sentence.
func (t *table) errorAt(r row, column int, problem error) error {
	return fmt.Errorf("line %d, column %.40q: %.40q %w", r.line, t.header[column], r.cells[column], problem)
}
