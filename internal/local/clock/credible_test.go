package clock

import (
	"testing"

	"github.com/tinyipfix/concentrator/reading"
)

func TestCredibleTimes(t *testing.T) {
	synchronised := reading.Time{Unix: today}
	plausible := reading.Time{Unix: today, Clock: reading.Clock{Boot: 1}}
	unset := reading.Time{Unix: 60, Clock: reading.Clock{Boot: 1}}
	for _, c := range []struct {
		unix             uint32
		arrival          reading.Time
		meter, reference bool
	}{
		{1e9 - 1, synchronised, false, false}, {1e9, synchronised, true, true}, {4711, unset, false, false},
		{today + day, synchronised, true, true}, {today + day + 1, synchronised, false, false},
		{today + day, plausible, true, true}, {today + 90*day, plausible, false, true}, {y2070, plausible, false, false},
		{today, unset, true, true}, {y2070, unset, true, true},
	} {
		if Credible(c.unix, c.arrival) != c.meter || CredibleReference(c.unix, c.arrival) != c.reference {
			t.Errorf("%+v is judged otherwise", c)
		}
	}
}
