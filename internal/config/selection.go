package config

import (
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/ingest"
)

// selectionKeys say what an upstream gets, and when.
var selectionKeys = []string{"readings", "meters", "max_age", "hours", "location"}

func readSelection(s section, u *Upstream) {
	u.Readings = choice(s.get("readings"), ingest.Reduced, map[string]ingest.Selection{
		"reduced": ingest.Reduced, "raw": ingest.Raw, "summaries": ingest.Summaries, "all": ingest.All,
	})
	u.Meters = s.get("meters").meters()
	u.MaxAge = s.get("max_age").duration(0, 0, 3650*day)
	u.Location = forward.LocationPrivacy(readPrivacy(s.get("location")))
	for _, item := range s.get("hours").items(48) {
		u.Hours = append(u.Hours, item.span())
	}
}

var spanForm = regexp.MustCompile(`^(\d\d?)(?::([0-5]\d))?\s*[-–]\s*(\d\d?)(?::([0-5]\d))?$`)

func (v value) span() forward.Span {
	text, ok := v.text()
	var ends [2]time.Duration
	m := spanForm.FindStringSubmatch(text)
	for i := 0; m != nil && i < len(ends); i++ {
		hour, _ := strconv.Atoi(m[1+2*i]) // The pattern allows only digits, or nothing.
		minute, _ := strconv.Atoi(m[2+2*i])
		ends[i] = time.Duration(hour)*time.Hour + time.Duration(minute)*time.Minute
	}
	if ok && (m == nil || max(ends[0], ends[1]) > day || ends[0] == ends[1]) {
		v.fail(fmt.Sprintf("%q is not a span of the day; write one such as 22:00-06:00", text))
	}
	return forward.Span{From: ends[0] % day, To: ends[1] % day}
}
