package iespec

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tinyipfix/concentrator/internal/util/csvfile"
	"github.com/tinyipfix/concentrator/internal/util/number"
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

// headings holds the accepted names of each column, the usual one first.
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

func columnOf(heading string) (column, bool) {
	word := normalise(heading)
	i := slices.IndexFunc(headings[:], func(names []string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return normalise(name) == word })
	})
	return column(i), i >= 0
}

// findTable reports whether the text is CSV. That takes a line with two column names,
// which a file of IESpecs never has.
func findTable(text string) (csvfile.Table, bool) {
	isColumnName := func(cell string) bool {
		_, ok := columnOf(cell)
		return ok
	}
	return csvfile.Sniff(text, csvfile.Options{IsColumnName: isColumnName, Comment: '#'})
}

// header holds the index of each column, or -1 for a column that the file lacks.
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
	// Ignoring a column such as "Scaling factor" would give wrong values, so refuse it.
	for _, c := range []column{enterpriseColumn, scaleColumn, offsetColumn} {
		stem := normalise(headings[c][0])[:4]
		i := slices.IndexFunc(cells, func(cell string) bool { return strings.HasPrefix(normalise(cell), stem) })
		if i >= 0 && h.at[c] < 0 {
			return h, fmt.Errorf("the column %.64q is not known; name it %q, or remove it", cells[i], headings[c][0])
		}
	}
	return h, nil
}

func (p *parser) readTable(t csvfile.Table) error {
	var h header
	for r, err := range t.Rows() {
		p.line = r.Line
		if err != nil {
			return errors.New(`a quote in this row is stray or not closed; put a whole cell in quotes, ` +
				`and write "" for a quote inside it`)
		}
		if h.cells == nil {
			h, err = readHeader(r.Cells)
		} else {
			err = p.readRow(row{h, r.Cells, t.Separator})
		}
		if err != nil {
			return err
		}
	}
	return nil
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

// definesNothing reports whether to skip the row: it is empty, repeats the header, has
// a list type, or is one of the registry's rows for reserved or unassigned IDs.
func (r row) definesNothing() bool {
	id, name := r.get(idColumn), strings.ToLower(r.get(nameColumn))
	if isList(r.get(typeColumn)) || slices.Equal(r.cells, r.header.cells) {
		return true
	}
	first, last, _ := strings.Cut(strings.ReplaceAll(id, "–", "-"), "-")
	if isDigits(strings.TrimSpace(first)) && isDigits(strings.TrimSpace(last)) {
		return true
	}
	word, _, _ := strings.Cut(name, " ")
	return r.get(typeColumn) == "" && (id == "" || isDigits(id)) &&
		slices.Contains([]string{"", "reserved", "unassigned", "assigned"}, word)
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

func (p *parser) readRow(r row) (err error) {
	if r.definesNothing() {
		return nil
	}
	if r.shifted() {
		return fmt.Errorf("this row has %d cells and the header has %d; "+
			"write decimals with a point, and quote a cell that holds %q",
			len(r.cells), len(r.header.cells), r.separator)
	}
	e := reading.Element{Name: r.get(nameColumn), Unit: r.get(unitColumn)}
	e.Key, err = parseKey(r.get(enterpriseColumn), r.get(idColumn))
	if err != nil {
		return err
	}
	e.Type, err = parseType(r.get(typeColumn))
	if err != nil {
		return err
	}
	e.Length, err = parseLength(r.get(lengthColumn), e.Type)
	if err != nil {
		return err
	}
	e.Scale, err = r.number(scaleColumn, 1)
	if err != nil {
		return err
	}
	e.Offset, err = r.number(offsetColumn, 0)
	if err != nil {
		return err
	}
	switch {
	case e.Scale == 0:
		return errors.New("a scale cannot be 0; leave the cell empty for 1")
	case !e.Type.Numeric() && (e.Scale != 1 || e.Offset != 0):
		return fmt.Errorf("only numbers have a scale or an offset, and the type is %s; leave those cells empty", e.Type)
	}
	return p.add(e, r.get(enterpriseColumn) == "")
}

// number parses a cell with either decimal mark, unless the mark could be a thousands
// separator. That is a point in files separated by semicolons, and a comma in others.
func (r row) number(c column, unset float64) (float64, error) {
	text := strings.ReplaceAll(r.get(c), "−", "-")
	if text == "" {
		return unset, nil
	}
	thousands := byte(',')
	if r.separator == ';' {
		thousands = '.'
	}
	x, err := number.ParseFloat(text, number.Options{Thousands: thousands})
	if errors.Is(err, number.ErrAmbiguous) {
		return 0, fmt.Errorf(`the "%c" in the %s %q could be a decimal mark or separate thousands; `+
			"add a 0 at the end, or leave the mark out", thousands, headings[c][0], text)
	}
	if err != nil {
		return 0, fmt.Errorf("the %s %.64q is not a number; write one such as 0.01", headings[c][0], text)
	}
	return x, nil
}
