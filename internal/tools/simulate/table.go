package simulate

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tinyipfix/concentrator/internal/util/csvfile"
	"github.com/tinyipfix/concentrator/internal/util/number"
	"github.com/tinyipfix/concentrator/internal/util/plural"
)

// maxColumns limits the time that is spent on a file that is not a table.
const maxColumns = 1000

// table is a CSV file in which every row is as wide as the header.
type table struct {
	separator rune
	header    []string
	rows      []csvfile.Row
}

// readTable parses decoded text and checks the width of every row.
func readTable(text string) (*table, error) {
	if csvfile.IsWorkbook(text) {
		return nil, errors.New("this is a workbook or an archive; save the sheet as CSV")
	}
	file, ok := csvfile.Sniff(text, csvfile.Options{IsData: number.IsDecimal, Clean: true})
	if !ok {
		return nil, errors.New("found no header; the file needs a row of column names above rows of numbers")
	}
	var rows []csvfile.Row
	for r, err := range file.Rows() {
		if err != nil {
			return nil, fmt.Errorf(`%w; put quotes around the whole cell, and write a quote within it as ""`, err)
		}
		rows = append(rows, r)
	}
	headerLine := rows[0].Line
	t := &table{separator: file.Separator, header: trimEmpty(rows[0].Cells)}
	if len(t.header) > maxColumns {
		return nil, fmt.Errorf("line %d has %d columns, and the limit is %d", headerLine, len(t.header), maxColumns)
	}
	for _, r := range rows[1:] {
		if len(r.Cells) < len(t.header) || len(trimEmpty(r.Cells)) > len(t.header) {
			hint := "give every row a cell for each column"
			if t.separator == ',' && len(r.Cells) > len(t.header) {
				hint = "a comma in a number or a text needs quotes around the cell"
			}
			return nil, fmt.Errorf("line %d has %s, but the header on line %d has %d; %s",
				r.Line, plural.Count(len(r.Cells), "cell"), headerLine, len(t.header), hint)
		}
		r.Cells = r.Cells[:len(t.header)]
		// Files that were concatenated repeat their header.
		if !slices.Equal(r.Cells, t.header) {
			t.rows = append(t.rows, r)
		}
	}
	if len(t.rows) == 0 {
		return nil, fmt.Errorf("there are no rows below the header on line %d", headerLine)
	}
	return t, t.checkFooter()
}

// checkFooter keeps a spreadsheet's last row of totals from becoming a reading.
func (t *table) checkFooter() error {
	last := t.rows[len(t.rows)-1]
	for column, cell := range last.Cells {
		if slices.Contains([]string{"total", "totals", "sum", "average"}, strings.ToLower(cell)) &&
			slices.IndexFunc(t.rows, func(r csvfile.Row) bool { return r.Cells[column] == cell }) == len(t.rows)-1 {
			return t.errorAt(last, column, errors.New("looks like a row of totals, not a reading; remove the row"))
		}
	}
	return nil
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

// numeric reports whether at least half of a column's filled cells are numbers. A few
// bad cells then cause an error later, instead of the column being silently left out.
func (t *table) numeric(column int) bool {
	numbers, others := 0, 0
	for _, r := range t.rows {
		if cell := r.Cells[column]; number.IsDecimal(cell) {
			numbers++
		} else if cell != "" {
			others++
		}
	}
	return numbers > 0 && numbers >= others
}

// errorAt returns an error about a cell. The problem is worded to follow the cell's
// text, as in "is not a number".
func (t *table) errorAt(r csvfile.Row, column int, problem error) error {
	return fmt.Errorf("line %d, column %.40q: %.40q %w", r.Line, t.header[column], r.Cells[column], problem)
}
