package iespec

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tinyipfix/concentrator/reading"
)

type column int

const (
	idColumn column = iota
	nameColumn
	typeColumn
	enterpriseColumn
	scaleColumn
	offsetColumn
	unitColumn
	lengthColumn
	columnCount
)

// headings holds the names that each column goes by, the usual one first.
var headings = [columnCount][]string{
	idColumn:         {"ElementID", "ID"},
	nameColumn:       {"Name", "Element Name"},
	typeColumn:       {"Abstract Data Type", "Data Type", "Type"},
	enterpriseColumn: {"Enterprise", "PEN", "Enterprise Number", "Enterprise ID", "Private Enterprise Number"},
	scaleColumn:      {"Scale"},
	offsetColumn:     {"Offset"},
	unitColumn:       {"Units", "Unit"},
	lengthColumn:     {"Length"},
}

// maxTitleLines is how many lines, comments aside, may stand above the header.
const maxTitleLines = 50

// table is a CSV file from its header row on.
type table struct {
	text      string
	firstLine int
	separator rune
}

func columnOf(heading string) (column, bool) {
	word := letters(heading)
	i := slices.IndexFunc(headings[:], func(names []string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return letters(name) == word })
	})
	return column(i), i >= 0
}

// findTable looks for a row that names two columns, which no IESpec does.
func findTable(text string) (table, bool) {
	const longestHeader = 4096
	t, titles := table{text: text, firstLine: 1}, 0
	for line := range strings.Lines(text) {
		if start, _, _ := strings.Cut(line[:min(len(line), longestHeader)], "#"); !isComment(start) {
			for _, t.separator = range ",;\t|" {
				if namesColumns(start, t.separator) {
					return t, true
				}
			}
			if titles++; titles > maxTitleLines {
				break
			}
		}
		t.text, t.firstLine = t.text[len(line):], t.firstLine+1
	}
	return table{}, false
}

func isComment(line string) bool {
	line = strings.TrimSpace(line)
	return line == "" || strings.HasPrefix(line, "//")
}

func namesColumns(line string, separator rune) bool {
	count := 0
	for cell := range strings.SplitSeq(line, string(separator)) {
		if _, ok := columnOf(cell); ok {
			count++
		}
	}
	return count >= 2
}

// header says where each column is, or -1.
type header struct {
	at    [columnCount]int
	cells []string
}

func readHeader(cells []string) (header, error) {
	h := header{cells: cells}
	for c := range h.at {
		h.at[c] = -1
	}
	for i, cell := range cells {
		if c, ok := columnOf(cell); ok && h.at[c] >= 0 {
			return h, fmt.Errorf("columns %d and %d both give the %s; keep one", h.at[c]+1, i+1, headings[c][0])
		} else if ok {
			h.at[c] = i
		}
	}
	for _, c := range []column{idColumn, nameColumn, typeColumn} {
		if h.at[c] < 0 {
			return h, fmt.Errorf("the header row has no column %q; add or rename one", headings[c][0])
		}
	}
	// Passing over "Scaling factor" as an unused column would give wrong values.
	for _, c := range []column{enterpriseColumn, scaleColumn, offsetColumn} {
		stem := letters(headings[c][0])[:4]
		if i := slices.IndexFunc(cells, func(cell string) bool { return strings.HasPrefix(letters(cell), stem) }); i >= 0 && h.at[c] < 0 {
			return h, fmt.Errorf("the column %.64q is not known; name it %q, or remove it", cells[i], headings[c][0])
		}
	}
	return h, nil
}

func (f *file) readTable(t table) error {
	r := csv.NewReader(strings.NewReader(t.text))
	r.Comma, r.Comment, r.FieldsPerRecord = t.separator, '#', -1
	r.TrimLeadingSpace = t.separator != '\t' // It would swallow empty cells.
	var h header
	for {
		cells, err := r.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			f.line = t.firstLine + bad.StartLine - 1
			return errors.New(`a quote in this row is stray or not closed; put a whole cell in quotes, and write "" for a quote inside it`)
		} else if err != nil {
			return err
		}
		line, _ := r.FieldPos(0)
		f.line = t.firstLine + line - 1
		for i, cell := range cells {
			cells[i] = strings.Join(strings.Fields(cell), " ")
		}
		if h.cells == nil {
			h, err = readHeader(cells)
		} else {
			err = f.readRow(row{h, cells, t.separator})
		}
		if err != nil {
			return err
		}
	}
}

type row struct {
	header    header
	cells     []string
	separator rune
}

func (r row) get(c column) string {
	if i := r.header.at[c]; i >= 0 && i < len(r.cells) {
		return r.cells[i]
	}
	return ""
}

func isDigits(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

// definesNothing reports whether the row is empty, the header again, or one of
// those that the registry has for IDs without a usable element.
func (r row) definesNothing() bool {
	id, name := r.get(idColumn), strings.ToLower(r.get(nameColumn))
	if isList(r.get(typeColumn)) || slices.Equal(r.cells, r.header.cells) {
		return true
	}
	if first, last, _ := strings.Cut(strings.ReplaceAll(id, "–", "-"), "-"); isDigits(strings.TrimSpace(first)) && isDigits(strings.TrimSpace(last)) {
		return true
	}
	word, _, _ := strings.Cut(name, " ")
	return r.get(typeColumn) == "" && (id == "" || isDigits(id)) && slices.Contains([]string{"", "reserved", "unassigned", "assigned"}, word)
}

// shifted reports whether a separator within a cell has moved the later cells.
func (r row) shifted() bool {
	if len(r.cells) <= len(r.header.cells) {
		return false
	}
	for _, c := range []column{scaleColumn, offsetColumn} {
		if i := r.header.at[c]; i >= 0 && r.separator == ',' && isDigits(r.cells[i+1]) {
			return true
		}
	}
	return strings.Join(r.cells[len(r.header.cells):], "") != ""
}

func (f *file) readRow(r row) (err error) {
	if r.definesNothing() {
		return nil
	}
	if r.shifted() {
		return fmt.Errorf("this row has %d cells and the header has %d; write decimals with a point, and quote a cell that holds %q",
			len(r.cells), len(r.header.cells), r.separator)
	}
	e := reading.Element{Name: r.get(nameColumn), Unit: r.get(unitColumn)}
	if e.Key, err = parseKey(r.get(enterpriseColumn), r.get(idColumn)); err != nil {
		return err
	}
	if e.Type, err = parseType(r.get(typeColumn)); err != nil {
		return err
	}
	if e.Length, err = parseLength(r.get(lengthColumn), e.Type); err != nil {
		return err
	}
	if e.Scale, err = r.number(scaleColumn, 1); err != nil {
		return err
	}
	if e.Offset, err = r.number(offsetColumn, 0); err != nil {
		return err
	}
	switch {
	case e.Scale == 0:
		return errors.New("a scale cannot be 0; leave the cell empty for 1")
	case !e.Type.Numeric() && (e.Scale != 1 || e.Offset != 0):
		return fmt.Errorf("only numbers have a scale or an offset, and the type is %s; leave those cells empty", e.Type)
	}
	return f.add(e, r.get(enterpriseColumn) == "")
}

var thousands = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}([.,])\d{3}$`)

// number takes either decimal mark, unless it could separate thousands. Where
// semicolons divide the cells that is a point, and elsewhere a comma.
func (r row) number(c column, unset float64) (float64, error) {
	text := strings.ReplaceAll(r.get(c), "−", "-")
	if text == "" {
		return unset, nil
	}
	if m := thousands.FindStringSubmatch(text); m != nil && (m[1] == ".") == (r.separator == ';') {
		return 0, fmt.Errorf("the %q in the %s %q could be a decimal mark or separate thousands; add a 0 at the end, or leave the mark out", m[1], headings[c][0], text)
	}
	x, err := strconv.ParseFloat(strings.ReplaceAll(text, ",", "."), 64)
	if err != nil || math.IsNaN(x) || math.IsInf(x, 0) {
		return 0, fmt.Errorf("the %s %.64q is not a number; write one such as 0.01", headings[c][0], text)
	}
	return x, nil
}
