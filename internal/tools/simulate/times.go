package simulate

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// The values of --date-order.
const (
	dayFirst   = "day-first"
	monthFirst = "month-first"
)

// These are layouts of the time package. Slashes in a date are read as hyphens.
var (
	unambiguousDates = []string{
		"2006-1-2", "2006.1.2", "2.1.2006", "2.1.06", "2 Jan 2006", "2 January 2006",
		"2-Jan-2006", "2-Jan-06", "Jan 2, 2006", "January 2, 2006",
	}
	datesBy = map[string][]string{dayFirst: {"2-1-2006", "2-1-06"}, monthFirst: {"1-2-2006", "1-2-06"}}
	clocks  = []string{" 15:04:05", " 15:04", " 3:04:05 PM", " 3:04 PM", ", 15:04:05", ", 3:04:05 PM", ""}
	zones   = []string{"", "Z07:00", "Z0700", "Z07", " Z07:00", " Z0700", " UTC", " GMT"}

	timeSeparator = regexp.MustCompile(`(\d)T(\d)`)
)

// dates parses the time column. given says whether 03/04/2024 has its day or its month
// first. If it is empty, the column must have a date that is valid in only one order.
func (s *sheet) dates(given string) ([]time.Time, error) {
	if given != "" {
		return s.readDates(datesBy[given])
	}
	byDay, dayErr := s.readDates(datesBy[dayFirst])
	byMonth, monthErr := s.readDates(datesBy[monthFirst])
	dayFits, monthFits := dayErr == nil, monthErr == nil
	switch {
	case !dayFits && !monthFits && len(byMonth) > len(byDay):
		return nil, monthErr
	case !dayFits && !monthFits:
		return nil, dayErr
	case !dayFits:
		s.noteOrder("month", byMonth, len(byDay))
		return byMonth, nil
	case !monthFits:
		s.noteOrder("day", byDay, len(byMonth))
		return byDay, nil
	}
	for i, r := range s.rows {
		if !byDay[i].Equal(byMonth[i]) {
			return nil, s.errorAt(r, s.time,
				errors.New("may have its day or its month first; give --date-order day-first or --date-order month-first"))
		}
	}
	return byDay, nil
}

// noteOrder tells the user which row decided how dates are read.
func (s *sheet) noteOrder(first string, times []time.Time, decider int) {
	r := s.rows[decider]
	s.notes = append(s.notes, fmt.Sprintf("dates have the %s first: %.40q on line %d is %s",
		first, r.Cells[s.time], r.Line, times[decider].Format("2 January 2006")))
}

// readDates accepts the given date layouts and unambiguousDates. With an error it returns
// the times of the rows before the invalid one. A time without a zone is UTC.
func (s *sheet) readDates(dates []string) ([]time.Time, error) {
	var layouts []string
	for _, date := range slices.Concat(unambiguousDates, dates) {
		for _, clock := range clocks {
			for _, zone := range zones {
				layouts = append(layouts, date+clock+zone)
			}
		}
	}
	var times []time.Time
	for _, r := range s.rows {
		text := strings.ToUpper(strings.ReplaceAll(r.Cells[s.time], "/", "-"))
		t, ok := parseTime(timeSeparator.ReplaceAllString(text, "$1 $2"), layouts)
		if !ok {
			return times, s.errorAt(r, s.time,
				errors.New("is not a time, or has its day and month in another order; write a number, or 2024-12-31 23:59:00"))
		}
		times = append(times, t)
	}
	return times, nil
}

// parseTime tries each layout. It moves the one that matches to the front, since
// the next row most likely has it too.
func parseTime(text string, layouts []string) (time.Time, bool) {
	for i, layout := range layouts {
		if t, err := time.ParseInLocation(layout, text, time.UTC); err == nil {
			layouts[0], layouts[i] = layout, layouts[0]
			return t, true
		}
	}
	return time.Time{}, false
}
