package timezone

import (
	"encoding/binary"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	exampleRule = "CET-1CEST,M3.5.0,M10.5.0/3"

	abbreviationForm = `(?:[A-Za-z]{3,}|<[-+\w]+>)`
	offsetForm       = `[-+]?(?:[01]?\d|2[0-4])(?::\d\d?){0,2}`
)

// ruleForm captures the abbreviation of daylight saving time, and its dates.
var ruleForm = regexp.MustCompile(`^` + abbreviationForm + offsetForm +
	`(?:(` + abbreviationForm + `)(?:` + offsetForm + `)?(,[-+\w.,:/]+)?)?$`)

// FromRule returns the zone of a POSIX rule such as JST-9, or false if the text is not
// a rule.
func FromRule(rule string) (*time.Location, bool) {
	if !ruleForm.MatchString(rule) {
		return nil, false
	}
	// Go evaluates the rule that ends a zoneinfo file (RFC 8536). This file has no
	// transitions and one type of local time, which shows only if the rule is bad.
	const badRule = "?"
	file := append([]byte("TZif2"), make([]byte, 15+4*4)...)
	file = binary.BigEndian.AppendUint32(file, 1)
	file = binary.BigEndian.AppendUint32(file, uint32(len(badRule)+1))
	file = append(file, "\x00\x00\x00\x00\x00\x00"+badRule+"\x00"...)
	zone, err := time.LoadLocationFromTZData(rule, slices.Concat(file, file, []byte("\n"+rule+"\n")))
	if err != nil {
		return nil, false
	}
	abbreviation, _ := time.Unix(0, 0).In(zone).Zone()
	return zone, abbreviation != badRule
}

// lacksDates reports whether a rule has daylight saving time without saying when.
// Go then takes the dates of the USA, which suit only that country's own zones.
func lacksDates(rule string) bool {
	parts := ruleForm.FindStringSubmatch(rule)
	american := strings.Fields("EST5EDT CST6CDT MST7MDT PST8PDT")
	return parts[1] != "" && parts[2] == "" && !slices.Contains(american, rule)
}
