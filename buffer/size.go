package buffer

import "strconv"

// Size is a number of bytes.
type Size int64

// Binary multiples of a byte.
const (
	KiB Size = 1 << (10 * (iota + 1))
	MiB
	GiB
)

// String returns the size in the largest binary unit that it fills, such as
// "1.5MiB".
func (s Size) String() string {
	unit, name := Size(1), "B"
	switch {
	case s >= GiB:
		unit, name = GiB, "GiB"
	case s >= MiB:
		unit, name = MiB, "MiB"
	case s >= KiB:
		unit, name = KiB, "KiB"
	}
	if s%unit == 0 {
		return strconv.FormatInt(int64(s/unit), 10) + name
	}
	return strconv.FormatFloat(float64(s)/float64(unit), 'f', 1, 64) + name
}
