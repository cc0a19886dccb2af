package csvfile

import (
	"slices"
	"strings"
)

// Sniff finds the separator and the header of a text. It reports false if there is
// no header.
func Sniff(text string, o Options) (Table, bool) {
	t := Table{options: o, text: text}
	if o.IsColumnName != nil {
		return sniffByNames(t)
	}
	return sniffByShape(t)
}

// sniffByNames finds the first line that has two known column names. It does not parse
// the lines above as CSV, so they may hold anything. Blank lines and comments, which
// may also start with "//", do not count as titles.
func sniffByNames(t Table) (Table, bool) {
	const maxHeaderLength, maxTitleLines = 4096, 50
	titles := 0
	for line := range strings.Lines(t.text) {
		start := line[:min(len(line), maxHeaderLength)]
		if t.options.Comment != 0 {
			start, _, _ = strings.Cut(start, string(t.options.Comment))
		}
		if trimmed := strings.TrimSpace(start); trimmed != "" && !strings.HasPrefix(trimmed, "//") {
			for _, separator := range ",;\t|" {
				if t.options.countColumnNames(start, separator) >= 2 {
					t.Separator = separator
					return t, true
				}
			}
			titles++
			if titles > maxTitleLines {
				break
			}
		}
		t.text = t.text[len(line):]
		t.skippedLines++
	}
	return Table{}, false
}

func (o Options) countColumnNames(line string, separator rune) int {
	count := 0
	for cell := range strings.SplitSeq(line, string(separator)) {
		if o.IsColumnName(cell) {
			count++
		}
	}
	return count
}

// sniffByShape takes the first separator that gives a header of several columns.
func sniffByShape(t Table) (Table, bool) {
	// The comma comes last, because it also occurs within names and numbers.
	const separators = "\t;|,"
	for _, separator := range separators {
		t.Separator = separator
		rows := t.firstRows()
		at := t.options.findHeader(rows)
		if at >= 0 && rows[at].filled() > 1 && (separator == ',' || at+1 == len(rows) || len(rows[at+1].Cells) > 1) {
			t.titleRows = at
			return t, true
		}
	}
	t.Separator = NoSeparator
	rows := t.firstRows()
	if len(rows) > 0 && strings.ContainsAny(rows[0].Cells[0], separators) {
		return Table{}, false // The file has several columns, but no names for them.
	}
	t.titleRows = t.options.findHeader(rows)
	return t, t.titleRows >= 0
}

// firstRows returns the rows that may hold the header. It stops at an error, which
// the caller of Rows will get later.
func (t Table) firstRows() []Row {
	const limit = 20
	var rows []Row
	for row, err := range t.Rows() {
		if err != nil || len(rows) == limit {
			break
		}
		rows = append(rows, row)
	}
	return rows
}

// findHeader returns the index of the fullest row without data, or -1. The rows above
// it are skipped as titles, so each of them must have fewer cells filled.
func (o Options) findHeader(rows []Row) int {
	header, fullest := -1, 0
	for i, row := range rows {
		if n := row.filled(); n > fullest {
			fullest = n
			if !slices.ContainsFunc(row.Cells, o.IsData) {
				header = i
			}
		}
	}
	return header
}
