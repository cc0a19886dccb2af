package collect

import (
	"runtime"
	"testing"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func (r *rig) establish(s Sender) {
	r.send(s, define(rfc, tmpl(128, 1)), data(rfc, 0, set(128, 0)))
	r.now += 60
	r.send(s, data(rfc, 1, set(128, 0)))
}

// reads reports whether data from the sender is read at once.
func (r *rig) reads(s Sender) bool {
	r.got = nil
	r.send(s, data(rfc, r.now, set(128, 1)))
	return len(r.got) == 1
}

func TestFloodLocksNobodyOut(t *testing.T) {
	t.Parallel()
	ports, addresses := func(i int) Sender { return from(9, 1+i) }, func(i int) Sender { return from(9+i, 1) }
	templates := [][]byte{define(rfc, tmpl(128, 2))}
	withData := [][]byte{templates[0], data(rfc, 0, set(128, 0))}
	for name, c := range map[string]struct {
		sender   func(int) Sender
		messages [][]byte
		// between is how many senders come between a new meter's messages.
		between int
	}{
		"templates from ports": {ports, templates, 500}, "data from ports": {ports, withData, 500},
		"templates from addresses": {addresses, templates, 20}, "data from addresses": {addresses, withData, 20},
	} {
		t.Run(name, func(t *testing.T) {
			r, n := newRig(t), 0
			flood := func(senders int) {
				for range senders {
					r.send(c.sender(n), c.messages...)
					n++
				}
			}
			r.establish(mote)
			flood(2000)
			newcomer := from(2, 4000)
			r.send(newcomer, define(rfc, tmpl(128, 1)))
			for range 5 {
				flood(c.between)
				if !r.reads(newcomer) {
					t.Fatal("the new meter was locked out")
				}
			}
			flood(2000)
			r.restart()
			if !r.reads(mote) || !r.reads(newcomer) || r.Stats().Meters != r.cfg.Limits.Meters {
				t.Errorf("a real meter was forgotten, or the limit was passed: %+v", r.Stats())
			}
		})
	}
}

func TestFullTableRefusesUntilAMeterIsAbandoned(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.registry.limits.Meters, r.registry.limits.MetersPerAddress = 2, 1
	r.establish(mote)
	r.send(from(1, 2), define(rfc, tmpl(128, 1)))
	r.establish(from(2, 1))
	r.send(from(3, 1), define(rfc, tmpl(128, 1)))
	r.wantDrops(drops{drop.MeterLimit: 2})
	r.now += 31 * 24 * 3600
	r.reads(mote)
	r.send(from(3, 1), define(rfc, tmpl(128, 1)))
	if !r.reads(from(3, 1)) || !r.reads(mote) || r.reads(from(2, 1)) {
		t.Error("the silent meter did not make way")
	}
}

func TestPreSharedMeterWithoutRoom(t *testing.T) {
	t.Parallel()
	r := newRig(t, shared(tmpl(128, 1)))
	r.registry.limits.MeterBytes = 0
	first := data(rfc, 0, set(128, 1))
	r.send(mote, first, first, define(rfc, tmpl(128, 2)), data(rfc, 1, set(128, 2)))
	r.want("1=01@0")
	r.wantDrops(drops{drop.Duplicate: 1, drop.MeterLimit: 1})
}

func TestTemplatesAreBounded(t *testing.T) {
	r := newRig(t)
	r.registry.limits = Limits{Meters: 20000, MetersPerAddress: 1, MeterBytes: 5 * buffer.MiB}
	heap := func() buffer.Size {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return buffer.Size(stats.HeapAlloc)
	}
	const senders = 1000
	before := heap()
	for i := range senders {
		templates := make([]tinyipfix.Template, maxTemplates+1)
		for j := range templates {
			templates[j] = tmpl(tinyipfix.SetID(128+j), reading.ElementID(j))
			templates[j].Fields[0].Key.Enterprise = reading.Enterprise(i)
		}
		r.send(from(i, 1), define(rfc, templates...))
	}
	if grown := heap() - before; grown > 2*cachedBytes {
		t.Errorf("the heap grew by %s", grown)
	}
	r.wantDrops(drops{drop.LayoutLimit: senders})
	if !r.reads(from(0, 1)) {
		t.Error("a meter that left the cache was forgotten")
	}
}
