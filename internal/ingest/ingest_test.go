package ingest

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/local/clock"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// rig is a pipeline with an upstream for each Selection, and one meter.
type rig struct {
	*Pipeline
	cursors [All + 1]*buffer.Cursor
	from    collect.Origin
	reading reading.Reading
}

func newRig(t *testing.T, s Settings) *rig {
	t.Helper()
	ring, err := buffer.Open(filepath.Join(t.TempDir(), "buffer.db"), buffer.Options{MaxSize: 8 * buffer.MiB})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ring.Close() })
	check := func(e error) { err = errors.Join(err, e) }
	r := new(rig)
	for selection := range All + 1 {
		r.cursors[selection], err = ring.Cursor(fmt.Sprint(selection))
		if err != nil {
			t.Fatal(err)
		}
		s.Routes = append(s.Routes, Route{Audience: r.cursors[selection].Audience(), Filter: Filter{Readings: selection}})
	}
	s.Node, s.Enterprise, s.Catalogue, s.MaxWindows = "node", reading.DefaultEnterprise, reading.NewCatalogue(), 10
	r.Pipeline = New(Config{Ring: ring, Clock: clock.New(clock.System, clock.ThisMachine()), Drops: drop.NewCounters(zerolog.Nop())})
	check(r.Load(LoadOptions{MaxNames: 10}))
	check(r.Apply(s, 10, false))
	layout, layoutErr := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{{Key: reading.Key{ID: 1}, Length: 1}})
	check(layoutErr)
	if err != nil {
		t.Fatal(err)
	}
	now := reading.Time{Unix: 1_800_000_000}
	r.reading = reading.Reading{Meter: 7, Time: now, Layout: layout, Value: []byte{0}}
	r.from = collect.Origin{
		Sender: collect.Sender{Addr: netip.MustParseAddrPort("10.0.0.1:1")}, Rule: new(collect.DefaultRule()),
		Arrival: collect.Arrival{At: time.Now(), Time: now}, Established: true,
	}
	return r
}

func TestThePlainPathAllocatesNothingPerReading(t *testing.T) {
	r := newRig(t, Settings{Announce: time.Hour})
	r.cfg.Ring.Stage(func(b *buffer.Batch) {
		if n := testing.AllocsPerRun(1000, func() { r.addFromMeter(b, r.reading, r.from) }); n > 0 {
			t.Errorf("%v allocations from a meter", n)
		}
		if n := testing.AllocsPerRun(1000, func() { r.tryAddFromChild(b, r.reading, r.from.Arrival) }); n > 0 {
			t.Errorf("%v allocations from a child", n)
		}
	})
}

func TestWhatEachSelectionGets(t *testing.T) {
	t.Parallel()
	const field = "octetDeltaCount"
	r := newRig(t, Settings{
		Rules: []policy.Rule{{Deadband: []policy.Band{{Field: field, Change: 5}}}, {Match: policy.Match{Field: field, Above: new(50.0)}, Urgent: true}},
		Specs: []aggregate.Spec{{Fields: []string{field}, Functions: aggregate.Sum, Window: time.Minute, Meters: policy.Meters{IDs: []reading.MeterID{7}}}},
	})
	r.cfg.Ring.Stage(func(b *buffer.Batch) {
		for _, c := range [][2]byte{{7, 1}, {7, 2}, {7, 60}, {8, 3}} {
			r.reading.Meter, r.reading.Value[0] = reading.MeterID(c[0]), c[1]
			r.addFromMeter(b, r.reading, r.from)
		}
		r.windows.CloseAll(r.emitter(b))
	})
	if err := r.Commit(); err != nil {
		t.Fatal(err)
	}
	// The summary has all three readings of meter 7, and their sum of 63.
	const summary = "0000ea60000300040000000000010000003f"
	for selection, want := range map[Selection]string{Reduced: " 3c01 03 " + summary, Raw: " 01 3c 03", Summaries: " " + summary, All: " 01 3c 03 " + summary} {
		reader, got := r.cursors[selection].NewReader(), ""
		for e, ok := reader.Next(); ok; e, ok = reader.Next() {
			got += fmt.Sprintf(" %x", e.Value)
		}
		if got != want {
			t.Errorf("selection %d: got%s, want%s", selection, got, want)
		}
	}
}
