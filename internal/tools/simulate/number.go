package simulate

import (
	"cmp"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"
)

// These bound the arithmetic on one cell, beyond what any field can hold.
const (
	maxNumberLength = 64
	maxExponent     = 308
)

// decimal is a number exactly as it was written: digits × 10^exponent.
type decimal struct {
	// digits may start with a sign, and does not end in 0 unless it is 0.
	digits   string
	exponent int
}

func (d decimal) rat() *big.Rat {
	r, _ := new(big.Rat).SetString(d.digits + "e" + strconv.Itoa(d.exponent)) // parseDecimal checked it.
	return r
}

// parseDecimal reads a number whose decimal mark is '.' or ','. The other of the
// two, a space or an apostrophe may separate thousands.
func parseDecimal(text string, mark byte) (decimal, bool) {
	if len(text) > maxNumberLength {
		return decimal{}, false
	}
	var d decimal
	for _, sign := range []string{"-", "\u2212", "+"} {
		if rest, ok := strings.CutPrefix(text, sign); ok {
			if text = rest; sign != "+" {
				d.digits = "-"
			}
			break
		}
	}
	if at := strings.IndexAny(text, "eE"); at >= 0 {
		exponent, err := strconv.Atoi(text[at+1:])
		if err != nil || exponent < -maxExponent || exponent > maxExponent {
			return decimal{}, false
		}
		text, d.exponent = text[:at], exponent
	}
	whole, fraction, _ := strings.Cut(text, string(rune(mark)))
	digits := ungroup(whole, mark) + fraction
	if digits == "" || !allDigits(digits) {
		return decimal{}, false
	}
	significant := strings.TrimRight(digits, "0")
	if significant == "" {
		return decimal{digits: "0"}, true
	}
	d.exponent += len(digits) - len(significant) - len(fraction)
	d.digits += strings.TrimLeft(significant, "0")
	return d, true
}

// ungroup removes thousands separators, but only from where they belong.
func ungroup(whole string, mark byte) string {
	if allDigits(whole) {
		return whole
	}
	for _, separator := range []string{",", ".", " ", "'", "\u2019"} {
		groups := strings.Split(whole, separator)
		ok := separator[0] != mark && len(groups) > 1 && len(groups[0]) >= 1 && len(groups[0]) <= 3 && groups[0][0] != '0'
		for _, group := range groups[1:] {
			ok = ok && len(group) == 3
		}
		if ok {
			return strings.Join(groups, "")
		}
	}
	return whole
}

func allDigits(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < '0' || r > '9' })
}

func isNumber(cell string) bool {
	_, ok := parseDecimal(cell, '.')
	if !ok {
		_, ok = parseDecimal(cell, ',')
	}
	return ok
}

// decimalMark works out from the given columns whether the file writes 1.5 or
// 1,5. A cell such as 1,234 can be read both ways. It is a fraction if any cell
// shows that mark, and thousands only if its own column shows the other.
func (t *table) decimalMark(columns []int) (byte, error) {
	type place struct {
		row    row
		column int
	}
	var mark byte
	var decidedOn int
	var doubts []place
	shows := map[int]bool{}
	for _, r := range t.rows {
		for _, column := range columns {
			if !strings.ContainsAny(r.cells[column], ".,") {
				continue
			}
			_, point := parseDecimal(r.cells[column], '.')
			_, comma := parseDecimal(r.cells[column], ',')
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
				mark, decidedOn = shown, r.line
			}
			if shows[column] = true; mark != shown {
				return 0, t.errorAt(r, column, fmt.Errorf("does not have the decimal mark %q of line %d; use one throughout", mark, decidedOn))
			}
		}
	}
	// Those who write decimal commas separate cells by something else.
	if mark == 0 && (t.separator == ',' || t.separator == noSeparator) {
		mark = '.'
	}
	for _, p := range doubts {
		if !shows[p.column] && (mark == 0 || strings.IndexByte(p.row.cells[p.column], mark) < 0) {
			return 0, t.errorAt(p.row, p.column, errors.New("may have a decimal mark or a thousands separator; give --decimal point or --decimal comma"))
		}
	}
	return cmp.Or(mark, '.'), nil
}

// numbers reads a whole column.
func (t *table) numbers(column int, mark byte) ([]decimal, error) {
	values := make([]decimal, len(t.rows))
	for i, r := range t.rows {
		var ok bool
		if values[i], ok = parseDecimal(r.cells[column], mark); ok {
			continue
		}
		if isNumber(r.cells[column]) {
			return nil, t.errorAt(r, column, fmt.Errorf("does not have the decimal mark %q; check --decimal", mark))
		}
		return nil, t.errorAt(r, column, errors.New("is not a number; mend or remove the row, or choose other columns"))
	}
	return values, nil
}
