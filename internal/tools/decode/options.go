package decode

import (
	"fmt"
	"strings"

	"github.com/tinyipfix/concentrator/internal/tools/capture"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Options say how to read the input and how to name the fields in it.
type Options struct {
	Catalogue *reading.Catalogue
	// Dialect, unless Unknown, is used instead of the dialect detected from templates.
	Dialect tinyipfix.Dialect
	Input   capture.Options
}

// DialectNames lists what ParseDialect accepts, for help texts and errors.
const DialectNames = "auto, rfc8272, bare, esp32, arduino, compressed or vermont"

// ParseDialect parses the value of --dialect. "auto" gives tinyipfix.Unknown.
func ParseDialect(name string) (tinyipfix.Dialect, error) {
	if strings.EqualFold(name, "auto") {
		return tinyipfix.Unknown, nil
	}
	for _, d := range tinyipfix.Dialects() {
		if strings.EqualFold(name, d.String()) {
			return d, nil
		}
	}
	return tinyipfix.Unknown, fmt.Errorf("--dialect is %q; use %s", name, DialectNames)
}

// ParseFormat parses the value of --input-format.
func ParseFormat(name string) (capture.Format, error) {
	switch format := capture.Format(strings.ToLower(name)); format {
	case capture.Auto, capture.Hex, capture.Raw, capture.Pcap:
		return format, nil
	default:
		return "", fmt.Errorf("--input-format is %q; use auto, hex, raw or pcap", name)
	}
}
