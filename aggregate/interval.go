package aggregate

import "time"

// interval is the time span of a window in Unix seconds. It includes start and excludes
// end.
type interval struct{ start, end int64 }

func (i interval) contains(unix int64) bool { return i.start <= unix && unix < i.end }

// intervalAt returns the window that contains a time.
func (s *Spec) intervalAt(unix int64) interval {
	length := int64(s.seconds())
	if s.Location == nil {
		start := unix - unix%length
		return interval{start, start + length}
	}
	g := localGrid{s.Location, length}
	return interval{max(g.start(unix), 0), g.end(unix)}
}

// localGrid divides time at the multiples of a length on a zone's wall clock.
type localGrid struct {
	zone   *time.Location
	length int64
}

// wall returns the seconds from the start of 1970 to a time, by the wall clock.
func (g localGrid) wall(unix int64) int64 {
	_, offset := time.Unix(unix, 0).In(g.zone).Zone()
	return unix + int64(offset)
}

// past returns by how much the wall clock is past a multiple of the length.
func (g localGrid) past(unix int64) int64 { return (g.wall(unix)%g.length + g.length) % g.length }

// divides reports whether a window starts at a change of the zone's offset. It
// does if the wall clock moves to another window, or repeats the whole of one.
func (g localGrid) divides(change int64) bool {
	before, after := change-1, change
	sameWindow := g.wall(before)-g.past(before) == g.wall(after)-g.past(after)
	return !sameWindow || g.past(before) == g.length-1 && g.past(after) == 0
}

func (g localGrid) start(unix int64) int64 {
	for {
		start := unix - g.past(unix)
		change, _ := time.Unix(unix, 0).In(g.zone).ZoneBounds()
		switch {
		case change.IsZero() || start > change.Unix() || change.Unix() > unix:
			return start
		case g.divides(change.Unix()):
			return change.Unix()
		}
		unix = change.Unix() - 1
	}
}

func (g localGrid) end(unix int64) int64 {
	for {
		end := unix - g.past(unix) + g.length
		_, bound := time.Unix(unix, 0).In(g.zone).ZoneBounds()
		change := bound.Unix()
		if change <= unix {
			// On the last day of a leap year, ZoneBounds can give an end that has passed.
			change = unix + 24*60*60
		}
		switch {
		case bound.IsZero() || end < change:
			return end
		case g.divides(change):
			return change
		}
		unix = change
	}
}
