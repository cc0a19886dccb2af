package config

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/util/number"
	"github.com/tinyipfix/concentrator/internal/util/printable"
)

// The readers in this file take a default, named unset. They return it if the key is
// absent, and also if the value is invalid, in which case they record a problem.

const day = 24 * time.Hour

// str returns "" for a value that is unset or is not text.
func (v value) str() string {
	if text, ok := v.text(); ok {
		return text
	}
	return ""
}

// name reads printable text of at most maxLength bytes.
func (v value) name(unset string, maxLength int) string {
	text, ok := v.text()
	if !ok {
		return unset
	}
	if text == "" || len(text) > maxLength || !printable.Is(text) {
		v.fail(fmt.Sprintf("write 1 to %d bytes of printable text", maxLength))
		return unset
	}
	return text
}

// file reads a path and makes it absolute.
func (v value) file(unset string) string {
	text, ok := v.text()
	if !ok {
		return unset
	}
	if text == "" {
		v.fail("write the path of a file")
		return unset
	}
	if strings.HasPrefix(text, "~/") || strings.HasPrefix(text, "$") {
		v.fail("~ and $VARIABLES are not expanded here; write the path out")
		return unset
	}
	return v.doc.resolve(text)
}

// choice reads one of the keys of choices, in any letter case, and returns its value.
func choice[T comparable](v value, unset T, choices map[string]T) T {
	text, ok := v.text()
	if !ok {
		return unset
	}
	for name, chosen := range choices {
		if normalise(name) == normalise(text) {
			return chosen
		}
	}
	v.fail(fmt.Sprintf("%q is not allowed here; %s", text, suggest(text, slices.Sorted(maps.Keys(choices)))))
	return unset
}

// byName returns a map from each choice's String to the choice.
func byName[T fmt.Stringer](choices []T) map[string]T {
	m := map[string]T{}
	for _, c := range choices {
		m[c.String()] = c
	}
	return m
}

func (v value) boolean(unset bool) bool {
	switch text, ok := v.text(); strings.ToLower(text) {
	case "true", "yes", "on":
		return true
	case "false", "no", "off":
		return false
	default:
		if ok {
			v.fail(fmt.Sprintf("write true or false, not %q", text))
		}
		return unset
	}
}

type integer interface {
	~int | ~int64 | ~uint8 | ~uint16 | ~uint32
}

// readInt reads an integer from least to most.
func readInt[T integer](v value, unset, least, most T) T {
	text, ok := v.text()
	if !ok {
		return unset
	}
	n, err := parseInteger(text)
	if err != nil || n < int64(least) || n > int64(most) {
		v.fail(fmt.Sprintf("write a whole number from %d to %d, not %q", least, most, text))
		return unset
	}
	return T(n)
}

// parseInteger parses a decimal integer, or a hex one after 0x.
func parseInteger(text string) (int64, error) { return number.ParseInt(text) }

// parseNumber accepts a decimal comma, unless the comma could be a thousands separator.
func parseNumber(text string) (float64, error) {
	x, err := number.ParseFloat(text, number.Options{Thousands: ','})
	if errors.Is(err, number.ErrAmbiguous) {
		return 0, fmt.Errorf("the comma in %q could be a decimal mark or separate thousands; write a point, or leave it out", text)
	}
	if err != nil {
		return 0, fmt.Errorf("%q is not a number; write one such as 0.01", text)
	}
	return x, nil
}

func (v value) number(unset float64) float64 {
	text, ok := v.text()
	if !ok {
		return unset
	}
	x, err := parseNumber(text)
	if err != nil {
		v.fail(err.Error())
		return unset
	}
	return x
}

// scale reads a factor, which is 1 if unset.
func (v value) scale() float64 {
	x := v.number(1)
	if x == 0 {
		v.fail("a scale cannot be 0; leave it out for 1")
		return 1
	}
	return x
}

var quantityPart = regexp.MustCompile(`^\s*([\d.,]+)\s*([^\d\s.,]*)`)

// quantity parses and adds up numbers that are each followed by a unit, as in "1h 30m".
// units gives the factor of each unit.
func quantity(text string, units map[string]float64) (total float64, ok bool) {
	for rest := text; rest != ""; ok = true {
		m := quantityPart.FindStringSubmatch(rest)
		if m == nil {
			return 0, false
		}
		x, err := parseNumber(m[1])
		unit, known := units[strings.ToLower(m[2])]
		if err != nil || !known && text != "0" || m[2] == "" && m[0] != text {
			return 0, false
		}
		total += x * unit
		rest = rest[len(m[0]):]
	}
	return total, ok
}

// spellings expands keys that list a unit's names, separated by spaces, into one key
// for each name. A leading space adds the empty name, which makes the unit optional.
func spellings(units map[string]float64) map[string]float64 {
	all := map[string]float64{}
	for names, unit := range units {
		for name := range strings.SplitSeq(names, " ") {
			all[name] = unit
		}
	}
	return all
}

var (
	timeUnits = spellings(map[string]float64{
		"ms msec millisecond milliseconds": 1e6, "s sec secs second seconds": 1e9, "m min mins minute minutes": 60e9,
		"h hr hrs hour hours": 3600e9, "d day days": 86400e9, "w week weeks": 7 * 86400e9,
	})
	sizeUnits = spellings(map[string]float64{
		" b byte bytes": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "k kib": 1 << 10, "m mib": 1 << 20, "g gib": 1 << 30,
		"bit": 1.0 / 8, "kbit": 1e3 / 8, "mbit": 1e6 / 8,
	})
)

func (v value) duration(unset, least, most time.Duration) time.Duration {
	text, ok := v.text()
	if !ok {
		return unset
	}
	if strings.EqualFold(text, "off") && least == 0 {
		return 0
	}
	x, ok := quantity(text, timeUnits)
	switch {
	case !ok:
		v.fail(fmt.Sprintf("%q is not a duration; write a number and a unit, such as 500ms, 30s, 5m, 2h or 1d", text))
	case x < float64(least) || x > float64(most):
		v.fail(fmt.Sprintf("write a duration from %s to %s, not %q", shortDuration(least), shortDuration(most), text))
	default:
		return time.Duration(math.Round(x))
	}
	return unset
}

func shortDuration(d time.Duration) string {
	for _, unit := range []struct {
		size time.Duration
		name string
	}{{day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}} {
		if d > 0 && d%unit.size == 0 {
			return strconv.Itoa(int(d/unit.size)) + unit.name
		}
	}
	return d.String()
}

func (v value) size(unset, least, most buffer.Size) buffer.Size {
	text, ok := v.text()
	if !ok {
		return unset
	}
	x, ok := quantity(text, sizeUnits)
	switch {
	case !ok:
		v.fail(fmt.Sprintf("%q is not a size; write a number and a unit, such as 512KiB or 64MiB", text))
	case x < float64(least) || x > float64(most):
		v.fail(fmt.Sprintf("write a size from %s to %s, not %q", least, most, text))
	default:
		return buffer.Size(x)
	}
	return unset
}

func (v value) rate(unset forward.Rate) forward.Rate {
	text, ok := v.text()
	if !ok {
		return unset
	}
	if strings.EqualFold(text, "unlimited") {
		return 0
	}
	size, per, _ := strings.Cut(text, "/")
	bytes, ok := quantity(strings.TrimSpace(size), sizeUnits)
	period, known := timeUnits[strings.ToLower(strings.TrimSpace(per))]
	if x := bytes / period * 1e9; ok && known && x >= 1 && x < 1e12 {
		return forward.Rate(x)
	}
	v.fail(fmt.Sprintf("%q is not a rate; write one of at least 1B/s, such as 4KiB/s or 9600bit/s, or unlimited", text))
	return unset
}
