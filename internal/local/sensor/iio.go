package sensor

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"unicode"
)

// convertIIO applies the kernel's rule for a raw value: add the offset, then scale.
// The name is that of the value's file without "_raw".
func convertIIO(ctx context.Context, dir, name string, raw float64) (float64, error) {
	prefixes := iioPrefixes(name)
	attribute := func(suffix string, unset float64) (float64, error) {
		for _, prefix := range prefixes {
			x, err := readNumber(ctx, dir+prefix+suffix)
			if !errors.Is(err, fs.ErrNotExist) {
				return x, err
			}
		}
		return unset, nil
	}
	offset, err := attribute("offset", 0)
	if err != nil {
		return 0, err
	}
	scale, err := attribute("scale", 1)
	return (raw + offset) * scale, err
}

// iioPrefixes returns the prefixes that a channel's attribute files may have, from the
// most specific to the most widely shared. For in_voltage0_i they are in_voltage0_i_,
// in_voltage_i_, in_voltage_, in_ and the empty prefix.
func iioPrefixes(name string) []string {
	direction, rest, _ := strings.Cut(name, "_")
	indexed, modifier, _ := strings.Cut(rest, "_")
	// The type of the differential channel voltage0-voltage1 is voltage-voltage.
	byType := direction + "_" + strings.Join(strings.FieldsFunc(indexed, unicode.IsDigit), "") + "_"
	prefixes := []string{name + "_"}
	// A statistic of a channel has the channel's attributes, unless it has its own.
	for _, statistic := range []string{"mean", "peak", "trough"} {
		channel, found := strings.CutSuffix(name, "_"+statistic)
		if found {
			return slices.Concat(prefixes, []string{byType + statistic + "_"}, iioPrefixes(channel))
		}
	}
	if modifier != "" {
		prefixes = append(prefixes, byType+modifier+"_")
	}
	prefixes = append(prefixes, byType)
	// Only for IIO channels is a file named just "scale" known to be the value's scale.
	if direction == "in" || direction == "out" {
		prefixes = append(prefixes, direction+"_", "")
	}
	return prefixes
}
