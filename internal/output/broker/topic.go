package broker

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	meterPlaceholder = "{meter}"
	nodePlaceholder  = "{node}"
	// maxPattern keeps a subject within the line that a NATS server reads.
	maxPattern = 200
)

// Pattern is an MQTT topic or a NATS subject with {meter} and {node} in it.
type Pattern string

func (p Protocol) separator() string {
	if p == MQTT {
		return "/"
	}
	return "."
}

// ParsePattern checks a pattern. For "" it returns the default.
func ParsePattern(p Protocol, text string) (Pattern, error) {
	separator, wildcards := p.separator(), "+#"
	if p == NATS {
		wildcards = "*>"
	}
	text = cmp.Or(text, "concentrator"+separator+meterPlaceholder)
	unprintable := func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }
	switch {
	case len(text) > maxPattern || !utf8.ValidString(text) || strings.ContainsFunc(text, unprintable):
		return "", fmt.Errorf("write at most %d bytes of printable text without spaces", maxPattern)
	case strings.ContainsAny(text, wildcards):
		return "", fmt.Errorf("%c and %c are for subscribers; write %s where the meter goes",
			wildcards[0], wildcards[1], meterPlaceholder)
	case text[0] == '$':
		return "", errors.New("a leading $ is for the server's own use; start with a word, such as concentrator")
	case strings.Count(text, meterPlaceholder) > 1 || strings.Count(text, nodePlaceholder) > 1:
		return "", fmt.Errorf("write each of %s and %s only once", meterPlaceholder, nodePlaceholder)
	}
	for level := range strings.SplitSeq(text, separator) {
		switch {
		case level == "" && p == NATS:
			return "", errors.New("a subject cannot have an empty part; remove the spare dot")
		case strings.Contains(level, meterPlaceholder) && strings.Contains(level, nodePlaceholder):
			return "", fmt.Errorf("put a %q between %s and %s, or different names could run together",
				separator, nodePlaceholder, meterPlaceholder)
		case strings.ContainsAny(Pattern(level).fill("", ""), "{}"):
			return "", fmt.Errorf("only %s and %s can stand in braces", meterPlaceholder, nodePlaceholder)
		}
	}
	return Pattern(text), nil
}

// Topic returns the topic of a meter, whose name may be "".
func (p Pattern) Topic(node, name string, id uint32) string {
	meter := escape(name)
	switch {
	case name == "":
		meter = strconv.FormatUint(uint64(id), 10)
	case strings.Trim(name, "0123456789") == "":
		meter = "%3" + name // The first digit is escaped, or this could be another meter's ID.
	}
	return p.fill(cmp.Or(escape(node), "%"), meter)
}

func (p Pattern) fill(node, meter string) string {
	return strings.Replace(strings.Replace(string(p), nodePlaceholder, node, 1), meterPlaceholder, meter, 1)
}

// escape percent-encodes all but letters, digits, - and _. That can be undone, so
// two names never give one result.
func escape(name string) string {
	var out []byte
	for len(name) > 0 {
		r, size := utf8.DecodeRuneInString(name)
		if unicode.IsLetter(r) || unicode.IsDigit(r) || r == '-' || r == '_' {
			out = append(out, name[:size]...)
		} else {
			for i := range size {
				out = fmt.Appendf(out, "%%%02X", name[i])
			}
		}
		name = name[size:]
	}
	return string(out)
}
