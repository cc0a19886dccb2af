package meters

import (
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/reading"
)

func TestARelayedBacklogDoesNotMakeASlowMeterLookSilent(t *testing.T) {
	a, at := NewActivity(), time.Now()
	a.Configure(reading.NewCatalogue(), 10)
	for i := range uint32(100) {
		at = at.Add(200 * time.Millisecond)
		a.Observe(reading.Reading{Meter: 7, Time: reading.Time{Unix: 1700000000 + 300*i}}, Via{Relayed: true, At: at}, true)
	}
	if got := []int{a.CountSilent(at.Add(10 * time.Minute)), a.CountSilent(at.Add(20 * time.Minute))}; !slices.Equal(got, []int{0, 1}) {
		t.Errorf("silent after 10 and 20 minutes: %v", got)
	}
}
