package number

import (
	"math/big"
	"strconv"
	"strings"
)

// These limits bound the arithmetic on one Decimal. No IPFIX field can hold more.
const (
	maxLength   = 64
	maxExponent = 308
)

// Decimal is a number exactly as it was written: Digits × 10^Exponent.
type Decimal struct {
	// Digits may start with a minus sign. It does not end in 0 unless it is "0".
	Digits   string
	Exponent int
}

// Rat returns the exact value.
func (d Decimal) Rat() *big.Rat {
	r, _ := new(big.Rat).SetString(d.Digits + "e" + strconv.Itoa(d.Exponent)) // ParseDecimal has checked the digits.
	return r
}

// ParseDecimal parses a number without rounding it. mark is the decimal mark, '.' or
// ','. The other of the two, a space or an apostrophe may separate thousands.
func ParseDecimal(text string, mark byte) (Decimal, bool) {
	if len(text) > maxLength {
		return Decimal{}, false
	}
	var d Decimal
	for _, sign := range []string{"-", "\u2212", "+"} {
		if rest, ok := strings.CutPrefix(text, sign); ok {
			text = rest
			if sign != "+" {
				d.Digits = "-"
			}
			break
		}
	}
	if at := strings.IndexAny(text, "eE"); at >= 0 {
		exponent, err := strconv.Atoi(text[at+1:])
		if err != nil || exponent < -maxExponent || exponent > maxExponent {
			return Decimal{}, false
		}
		text = text[:at]
		d.Exponent = exponent
	}
	whole, fraction, _ := strings.Cut(text, string(rune(mark)))
	digits := ungroup(whole, mark) + fraction
	if digits == "" || !allDigits(digits) {
		return Decimal{}, false
	}
	significant := strings.TrimRight(digits, "0")
	if significant == "" {
		return Decimal{Digits: "0"}, true
	}
	d.Exponent += len(digits) - len(significant) - len(fraction)
	d.Digits += strings.TrimLeft(significant, "0")
	return d, true
}

// IsDecimal reports whether ParseDecimal accepts the text with either decimal mark.
func IsDecimal(text string) bool {
	_, ok := ParseDecimal(text, '.')
	if !ok {
		_, ok = ParseDecimal(text, ',')
	}
	return ok
}

// ungroup removes thousands separators, but only if they form groups of three digits.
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
