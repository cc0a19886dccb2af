package simulate

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/tinyipfix/concentrator/internal/util/csvfile"
	"github.com/tinyipfix/concentrator/internal/util/number"
)

// decimalMark detects from the given columns whether the file writes 1.5 or 1,5. A cell
// such as 1,234 is ambiguous. It is read as a fraction if any other cell proves that the
// comma is the decimal mark, and as thousands only if a cell in its own column proves
// that the point is. Otherwise it is an error.
func (t *table) decimalMark(columns []int) (byte, error) {
	type cell struct {
		row    csvfile.Row
		column int
	}
	var mark byte
	var decidedOn int
	var ambiguous []cell
	columnHasMark := map[int]bool{}
	for _, r := range t.rows {
		for _, column := range columns {
			if !strings.ContainsAny(r.Cells[column], ".,") {
				continue
			}
			_, point := number.ParseDecimal(r.Cells[column], '.')
			_, comma := number.ParseDecimal(r.Cells[column], ',')
			if point == comma {
				if point {
					ambiguous = append(ambiguous, cell{r, column})
				}
				continue
			}
			shown := byte('.')
			if comma {
				shown = ','
			}
			if mark == 0 {
				mark = shown
				decidedOn = r.Line
			}
			columnHasMark[column] = true
			if mark != shown {
				return 0, t.errorAt(r, column,
					fmt.Errorf("does not have the decimal mark %q of line %d; use one throughout", mark, decidedOn))
			}
		}
	}
	// A file with decimal commas would use another separator than the comma.
	if mark == 0 && (t.separator == ',' || t.separator == csvfile.NoSeparator) {
		mark = '.'
	}
	for _, p := range ambiguous {
		if !columnHasMark[p.column] && (mark == 0 || strings.IndexByte(p.row.Cells[p.column], mark) < 0) {
			return 0, t.errorAt(p.row, p.column,
				errors.New("may have a decimal mark or a thousands separator; give --decimal point or --decimal comma"))
		}
	}
	return cmp.Or(mark, '.'), nil
}

// numbers reads a whole column.
func (t *table) numbers(column int, mark byte) ([]number.Decimal, error) {
	values := make([]number.Decimal, len(t.rows))
	for i, r := range t.rows {
		var ok bool
		values[i], ok = number.ParseDecimal(r.Cells[column], mark)
		if ok {
			continue
		}
		if number.IsDecimal(r.Cells[column]) {
			return nil, t.errorAt(r, column, fmt.Errorf("does not have the decimal mark %q; check --decimal", mark))
		}
		return nil, t.errorAt(r, column, errors.New("is not a number; fix or remove the row, or choose other columns"))
	}
	return values, nil
}
