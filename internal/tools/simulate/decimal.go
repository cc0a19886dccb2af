package simulate

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/tinyipfix/concentrator/internal/util/csvfile"
	"github.com/tinyipfix/concentrator/internal/util/number"
)

// decimalMark works out from the given columns whether the file writes 1.5 or
// 1,5. A cell such as 1,234 can be read both ways. It is a fraction if any cell
// shows that mark, and thousands only if its own column shows the other.
func (t *table) decimalMark(columns []int) (byte, error) {
	type place struct {
		row    csvfile.Row
		column int
	}
	var mark byte
	var decidedOn int
	var doubts []place
	shows := map[int]bool{}
	for _, r := range t.rows {
		for _, column := range columns {
			if !strings.ContainsAny(r.Cells[column], ".,") {
				continue
			}
			_, point := number.ParseDecimal(r.Cells[column], '.')
			_, comma := number.ParseDecimal(r.Cells[column], ',')
			if point == comma {
				if point {
					doubts = append(doubts, place{r, column})
				}
				continue
			}
			shown := byte('.')
			if comma {
				shown = ','
			}
			if mark == 0 {
				mark, decidedOn = shown, r.Line
			}
			if shows[column] = true; mark != shown {
				return 0, t.errorAt(r, column, fmt.Errorf("does not have the decimal mark %q of line %d; use one throughout", mark, decidedOn))
			}
		}
	}
	// Those who write decimal commas separate cells by something else.
	if mark == 0 && (t.separator == ',' || t.separator == csvfile.NoSeparator) {
		mark = '.'
	}
	for _, p := range doubts {
		if !shows[p.column] && (mark == 0 || strings.IndexByte(p.row.Cells[p.column], mark) < 0) {
			return 0, t.errorAt(p.row, p.column, errors.New("may have a decimal mark or a thousands separator; give --decimal point or --decimal comma"))
		}
	}
	return cmp.Or(mark, '.'), nil
}

// numbers reads a whole column.
func (t *table) numbers(column int, mark byte) ([]number.Decimal, error) {
	values := make([]number.Decimal, len(t.rows))
	for i, r := range t.rows {
		var ok bool
		if values[i], ok = number.ParseDecimal(r.Cells[column], mark); ok {
			continue
		}
		if number.IsDecimal(r.Cells[column]) {
			return nil, t.errorAt(r, column, fmt.Errorf("does not have the decimal mark %q; check --decimal", mark))
		}
		return nil, t.errorAt(r, column, errors.New("is not a number; mend or remove the row, or choose other columns"))
	}
	return values, nil
}
