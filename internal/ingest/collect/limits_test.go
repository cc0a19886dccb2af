package collect

import (
	"bytes"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/reading"
)

// accepts sends a reading of an element, and reports whether any was passed on. It does not
// advance the clock.
func (r *rig) accepts(s Sender, element int) bool {
	r.got = nil
	r.send(s, define(rfc, tmpl(128, reading.ElementID(element))), data(rfc, element, set(128, byte(len(r.held.bySender[s])))))
	r.now -= 2
	return len(r.got) > 0
}

// newStoringRig is a rig whose readings wait in the buffer.
func newStoringRig(t *testing.T) *rig {
	r := newRig(t)
	note := r.cfg.Take
	r.cfg.Take = func(b *buffer.Batch, rd reading.Reading, from Origin) {
		r.check(b.Append(rd, buffer.Route{}))
		note(b, rd, from)
	}
	r.restart()
	return r
}

func TestNewLayoutsOfOneMeterAreRateLimited(t *testing.T) {
	t.Parallel()
	r := newStoringRig(t)
	r.establish(mote)
	for i := 2; i <= 100; i++ {
		if got := r.accepts(mote, 1000+i); got != (i <= maxTemplates) {
			t.Fatalf("layout %d was taken: %v", i, got)
		}
	}
	r.wantDrops(drops{drop.LayoutLimit: 100 - maxTemplates})
	for range 100 {
		if !r.accepts(mote, 1002) || !r.accepts(mote, 1003) {
			t.Fatal("it cannot take turns between layouts that it has had")
		}
	}
	r.now += 3600
	if !r.accepts(mote, 2000) || r.accepts(mote, 2001) {
		t.Error("an hour did not earn one layout")
	}
}

func TestNewSendersLeaveLayoutsForOthers(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		sender   func(int) Sender
		newcomer Sender
		most     int
	}{
		"ports":     {func(i int) Sender { return from(9, 1+i) }, from(9, 60000), addressLayouts},
		"addresses": {func(i int) Sender { return from(9+i, 1) }, from(2, 1), 2047},
	} {
		t.Run(name, func(t *testing.T) {
			r, taken := newStoringRig(t), 0
			r.establish(mote)
			for i := range 5000 {
				if r.accepts(c.sender(i), 1000+i) {
					taken++
				}
			}
			if taken != c.most || !r.accepts(mote, 2) {
				t.Fatalf("the flood brought %d layouts, or the established meter none", taken)
			}
			// A new meter's data is held until the meter is established.
			for range 3 {
				r.accepts(c.newcomer, 3)
				r.now += 60
			}
			r.want("3=00@64", "3=01@124", "3=02@184")
		})
	}
}

func TestFloodDoesNotEvictMetersThatHaveJustStarted(t *testing.T) {
	t.Parallel()
	r, mute, silent := newRig(t), from(2, 1), from(3, 1)
	r.establish(mote)
	r.send(mute, define(rfc, tmpl(128, 1)))
	r.accepts(silent, 1)
	const senders = 3 * cachedNewSenders
	before := r.Changes()
	for i := range senders {
		r.accepts(from(9+i, 1), 1)
		r.send(from(9+i, 2), define(rfc, tmpl(128, 1)))
		r.now--
	}
	if writeLimit := r.Changes() - before; writeLimit > uint64(4*r.cfg.Limits.Meters) {
		t.Errorf("the flood changed the buffer %d times", writeLimit)
	}
	r.now += 5
	r.accepts(from(4, 1), 1)
	r.restart()
	if !r.reads(mote) || !r.reads(mute) || !r.reads(silent) || !r.reads(from(4, 1)) {
		t.Error("a real meter was forgotten")
	}
}

func TestMoreMetersThanTheCacheHoldsGetThroughProbation(t *testing.T) {
	t.Parallel()
	const meters = cachedMeters + cachedNewSenders + 100
	r := newRig(t)
	r.cfg.Limits.Meters, r.cfg.Limits.MeterBytes = meters, 4*buffer.MiB
	r.restart()
	for range 3 {
		for i := range meters {
			if !r.accepts(from(i, 1), 1) {
				t.Fatalf("meter %d was not read", i)
			}
		}
		r.now += 30
	}
	if n := r.registry.all.countNew(); n > 0 {
		t.Errorf("%d are still on probation", n)
	}
}

func TestMeterPastALimitIsRefusedByName(t *testing.T) {
	t.Parallel()
	for key, lower := range map[string]func(*Limits){
		"limits.meters":             func(l *Limits) { l.Meters = 1 },
		"limits.meters_per_address": func(l *Limits) { l.MetersPerAddress = 1 },
		"buffer.max_size":           func(l *Limits) { l.MeterBytes = 100 },
	} {
		var log bytes.Buffer
		r := newRig(t)
		r.cfg.Drops = drop.NewCounters(zerolog.New(&log))
		lower(&r.cfg.Limits)
		r.restart()
		r.establish(mote)
		if r.accepts(from(1, 2), 1) || !r.reads(mote) || !strings.Contains(log.String(), key) || !strings.Contains(log.String(), from(1, 2).String()) {
			t.Errorf("past %s, the wrong meter was read, or the log says only %s", key, &log)
		}
		r.wantDrops(drops{drop.MeterLimit: 1})
	}
}
