// Package number parses numbers as people write them: with a decimal comma, with
// thousands separators, with a typographic minus sign, or in hex.
package number

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// The errors of ParseFloat. Callers put them into words that suit their input.
var (
	ErrSyntax    = errors.New("not a number")
	ErrAmbiguous = errors.New("the mark could be a decimal mark or a thousands separator")
)

// Options say what ParseFloat accepts. The zero value accepts both a point and a
// comma as the decimal mark.
type Options struct {
	// Thousands is the mark, '.' or ',', that the writer may have used to separate
	// thousands. With ',', a text such as 1,234 gives ErrAmbiguous.
	Thousands byte
	// Strict accepts only what programs print: ASCII digits and signs, a decimal
	// point and an exponent.
	Strict bool
}

var (
	maybeThousands = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}[.,]\d{3}$`)
	toGoSyntax     = strings.NewReplacer(",", ".", "−", "-")
)

// ParseFloat parses a finite number.
func ParseFloat(text string, o Options) (float64, error) {
	if o.Strict && strings.Trim(text, "+-.0123456789eE") != "" {
		return 0, ErrSyntax
	}
	if strings.IndexByte(text, o.Thousands) >= 0 && maybeThousands.MatchString(text) {
		return 0, ErrAmbiguous
	}
	x, err := strconv.ParseFloat(toGoSyntax.Replace(text), 64)
	if err != nil || math.IsNaN(x) || math.IsInf(x, 0) {
		return 0, ErrSyntax
	}
	return x, nil
}

// ParseInt parses a decimal integer, or a hex one after 0x. A leading zero does not
// mean octal.
func ParseInt(text string) (int64, error) {
	digits, base := cutBase(text)
	return strconv.ParseInt(digits, base, 64)
}

// ParseUint is like ParseInt, but allows no sign. It also accepts the ".0" or ".00"
// that spreadsheets add to integers. It refuses ".000", which could mean thousands.
func ParseUint(text string) (uint64, error) {
	digits, base := cutBase(text)
	if i := strings.IndexAny(digits, ".,"); base == 10 && i >= 0 && (digits[i+1:] == "0" || digits[i+1:] == "00") {
		digits = digits[:i]
	}
	return strconv.ParseUint(digits, base, 64)
}

func cutBase(text string) (digits string, base int) {
	if hex, ok := strings.CutPrefix(strings.ToLower(text), "0x"); ok {
		return hex, 16
	}
	return text, 10
}
