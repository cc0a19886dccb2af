package collect

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/shape"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func TestDialectIsLearnedStoredAndChanged(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for i, d := range tinyipfix.Dialects() {
		id := tinyipfix.SetID(128)
		if d == bare {
			id = 256
		}
		r.send(mote, define(d, tmpl(id, reading.ElementID(10+i))))
		r.restart()
		r.send(mote, data(d, 0, set(id, 7)))
		r.want(fmt.Sprintf("%d=07@%d", 10+i, 2*i+1))
	}
	r.wantDrops(drops{})
}

func TestPinnedDialect(t *testing.T) {
	t.Parallel()
	r := newRig(t, rule(func(r *Rule) { r.Dialect = bare }))
	r.send(mote, define(esp32, tmpl(128, 1)), define(bare, tmpl(256, 2)), data(bare, 0, set(256, 7)))
	r.want("2=07@2")
	r.wantDrops(drops{drop.WrongDialect: 1})
}

func TestRedefinition(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	same := data(rfc, 0, set(128, 7))
	r.send(mote, define(rfc, tmpl(128, 1)), same, define(rfc, tmpl(128, 2)), same)
	r.send(from(2, 4000), define(rfc, tmpl(128, 3)), same)
	r.send(mote, same)
	r.want("1=07@1", "2=07@3", "3=07@5", "2=07@6")
}

func TestUnusableTemplateEndsTheOldOne(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		rule  Rule
		first []byte
	}{
		"learned":            {DefaultRule(), define(rfc, tmpl(128, 1))},
		"in another dialect": {DefaultRule(), define(bare, tmpl(256, 1))},
		"pre-shared":         {shared(tmpl(128, 1)), define(rfc, tmpl(129, 1))},
		"pre-shared, bare":   {shared(tmpl(256, 1)), define(bare, tmpl(256, 1))},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.rule)
			r.send(mote, c.first, unusable, data(rfc, 0, set(128, 7)))
			r.restart()
			r.send(mote, data(rfc, 1, set(128, 8)))
			r.want()
			r.wantDrops(drops{drop.BadTemplate: 1})
		})
	}
}

func TestHeldDataKeepsOrderAndTime(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	second := data(rfc, 2, set(129, 3))
	r.send(mote, data(rfc, 0, set(128, 1), set(129, 2)), second, second)
	r.restart()
	r.send(mote, define(rfc, tmpl(128, 1)), data(rfc, 3, set(129, 4), set(128, 5)))
	r.want("1=01@0", "1=05@4")
	r.restart()
	r.send(mote, define(rfc, tmpl(129, 2)))
	r.want("2=02@0", "2=03@1", "2=04@4")
	r.wantDrops(drops{drop.Duplicate: 1})
	r.restart()
	if r.Stats().Held != 0 {
		t.Errorf("%d messages are still stored", r.Stats().Held)
	}
}

func TestHeldDataIsBounded(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for i := range maxHeldPerSender + 10 {
		r.send(mote, data(bare, i, set(256, byte(i))))
	}
	r.send(mote, define(bare, tmpl(256, 1)))
	r.wantDrops(drops{drop.NoTemplate: 10})
	if len(r.got) != maxHeldPerSender || r.got[0].Value[0] != 10 {
		t.Fatalf("released %d, starting with %v", len(r.got), r.got[0])
	}
	const senders = 5000
	for i := range senders {
		r.send(from(2+i, 1), data(bare, 0, set(256, 1)))
	}
	r.restart()
	r.wantDrops(drops{drop.NoTemplate: uint64(10 + senders - r.Stats().Held)})
	if r.held.used > r.cfg.Limits.HeldBytes || len(r.held.bySender) != r.Stats().Held {
		t.Errorf("holds %s for %d senders", r.held.used, len(r.held.bySender))
	}
}

func TestHeldDataFollowsTheConfig(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.send(from(2, 1), data(arduino, 0, set(130, 1)))
	r.cfg.Rules = []Rule{shared(tmpl(130, 1))}
	r.restart()
	r.want("1=01@0")

	r.send(from(1, 1), data(rfc, 0, set(128, 2)))
	r.send(from(1, 2), data(rfc, 1, set(128, 3)))
	r.identifyBy = ByAddress
	r.restart()
	r.send(from(1, 3), define(rfc, tmpl(128, 2)))
	r.want("2=02@1", "2=03@2")
}

func TestIdentityOutlastsAddress(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	longest := strings.Repeat("x", MaxIdentity)
	r.send(Sender{mote.Addr, longest}, define(rfc, tmpl(128, 1)))
	r.restart()
	r.send(Sender{from(2, 2).Addr, longest}, data(rfc, 0, set(128, 7)))
	r.send(Sender{Identity: longest + "x"}, define(rfc, tmpl(128, 1)))
	r.want("1=07@1")
	r.wantDrops(drops{drop.MeterLimit: 1})
}

func TestDuplicates(t *testing.T) {
	t.Parallel()
	a, b := data(rfc, 1, set(128, 1)), data(rfc, 1, set(128, 2))
	r := newRig(t)
	r.send(mote, define(rfc, tmpl(128, 1)), a, b, a, a)
	r.want("1=01@1", "1=02@2", "1=01@4")
	both := []byte{0x04, 14, 0, 2, 8, 128, 1, 0, 2, 0, 1, 128, 3, 9}
	r.send(mote, both, both)
	r.want("2=09@5")
	r.wantDrops(drops{drop.Duplicate: 2})

	r = newRig(t, rule(func(r *Rule) { r.DuplicateWindow = 0 }))
	r.send(mote, define(rfc, tmpl(128, 1)), a, a)
	r.want("1=01@1", "1=01@2")
}

func TestPreSharedTemplates(t *testing.T) {
	t.Parallel()
	for _, d := range []tinyipfix.Dialect{rfc, esp32, arduino} {
		r := newRig(t, shared(tmpl(128, 1), tmpl(129, 2)))
		r.send(mote, data(d, 0, set(128, 1)), define(d, tmpl(128, 3)))
		r.restart()
		r.send(mote, data(d, 1, set(128, 2)), data(d, 2, set(129, 3)))
		r.want("1=01@0", "3=02@2", "2=03@3")
	}
}

func TestStamps(t *testing.T) {
	t.Parallel()
	const id, now = "00000007", "6b49d201"
	who, when, x := field(405, 4), field(322, 4), field(1, 1)
	type fields = []reading.Field
	for name, c := range map[string]struct {
		change       func(*Rule)
		in           fields
		record       string
		out          fields
		want         string
		meter, clock uint32
	}{
		"added":       {func(*Rule) {}, fields{x}, "aa", fields{who, when, x}, id + now + "aa", 7, epoch + 1},
		"claimed":     {func(*Rule) {}, fields{who, x}, "00000009aa", fields{who, when, who, x}, id + now + "00000009aa", 7, epoch + 1},
		"own time":    {func(*Rule) {}, fields{x, when}, "aa00000005", fields{who, x, when}, id + "aa00000005", 7, 5},
		"shortened":   {func(r *Rule) { r.Stamp.MeterLength = 1 }, fields{x}, "aa", fields{field(405, 1), when, x}, "07" + now + "aa", 7, epoch + 1},
		"omitted":     {func(r *Rule) { r.Stamp = reading.Stamp{} }, fields{x}, "aa", fields{x}, "aa", 7, epoch + 1},
		"child":       {func(r *Rule) { r.Concentrator = true }, fields{who, when, x}, "0000000900000005aa", fields{who, when, x}, "0000000900000005aa", 9, 5},
		"child, bare": {func(r *Rule) { r.Concentrator = true }, fields{when, field(405, 1)}, "0000000509", fields{when, field(405, 1)}, "0000000509", 9, 5},
	} {
		r := newRig(t, rule(func(r *Rule) { r.ID = 7; c.change(r) }))
		r.send(mote, define(rfc, tinyipfix.Template{ID: 128, Fields: c.in}), data(rfc, 0, set(128, must(hex.DecodeString(c.record))...)))
		first := r.got[0]
		record := first.AppendRecord(nil)
		if hex.EncodeToString(record) != c.want || !slices.Equal(first.Layout.Template(), c.out) ||
			uint32(first.Meter) != c.meter || first.Time.Unix != c.clock {
			t.Errorf("%s: meter %d at %d, record %x of %v", name, first.Meter, first.Time.Unix, record, first.Layout.Template())
		}
		shape, err := shape.ForChild(tinyipfix.Template{ID: 128, Fields: c.out})
		r.check(err)
		next := shape.Reading(record, first.Meter, first.Time)
		if !bytes.Equal(next.AppendRecord(nil), record) || next.Layout.Encoding() != first.Layout.Encoding() || next.Meter != first.Meter {
			t.Errorf("%s: the next hop changed the reading to %+v", name, next)
		}
	}
}

func TestNoAllocationPerReading(t *testing.T) {
	r := newRig(t)
	taken := 0
	r.take = func(b *buffer.Batch, rd reading.Reading, _ Origin) {
		if b.Append(rd, buffer.Route{}) == nil {
			taken++
		}
	}
	r.send(mote, define(rfc, tmpl(128, 1)))
	message := data(rfc, 0, set(128, 1, 2))
	arrival := Arrival{At: time.Now(), Time: reading.Time{Unix: epoch}}
	r.ring.Stage(func(b *buffer.Batch) {
		// Only a new block allocates.
		allocs := testing.AllocsPerRun(1, func() {
			for range 1000 {
				message[2] += 2
				r.Receive(b, mote, message, arrival)
			}
		})
		if allocs > 20 || taken != 4000 {
			t.Errorf("%v allocations for half of %d readings", allocs, taken)
		}
	})
}

// FuzzReceive reads its input as messages, each after a byte that picks the
// sender and a byte with its length.
func FuzzReceive(f *testing.F) {
	for _, messages := range [][][]byte{
		{data(rfc, 0, set(128, 1), set(129, 2)), define(rfc, tmpl(128, 405)), unusable, define(rfc, tmpl(129, 1))},
		{data(bare, 0, set(256, 1)), define(bare, tmpl(256, 1)), define(esp32, tmpl(128, 2)), data(esp32, 1, set(128, 3))},
		{data(compressed, 0, set(128, 1)), define(compressed, tmpl(128, 1)), ambiguousTemplate, define(vermont, tmpl(128, 2)),
			counted(4, 9, set(128, 1), set(129, 2)), counted(1, 3, set(128, 1))},
		{data(arduino, 0, set(130, 1)), define(arduino, tinyipfix.Template{ID: 130, Fields: []reading.Field{field(322, 4)}})},
	} {
		var script []byte
		for sender := range byte(4) {
			for _, m := range messages {
				script = append(append(script, sender, byte(len(m))), m...)
			}
		}
		f.Add(script)
	}
	rules := []Rule{shared(tmpl(128, 1)), rule(func(r *Rule) { r.Concentrator = true }), rule(func(r *Rule) { r.Dialect = bare })}
	for i := range rules {
		rules[i].Match.Sender = from(i, 0)
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		r := newRig(t, rules...)
		limits := Limits{Meters: 3, MetersPerAddress: 2, MeterBytes: 400, HeldBytes: 1000}
		r.registry.limits, r.held.limit = limits, limits.HeldBytes
		for len(script) >= 2 {
			end := min(2+int(script[1]), len(script))
			message := slices.Clone(script[2:end])
			if len(message) >= 2 {
				message[1] = byte(len(message))
			}
			r.send(from(int(script[0]&3), 1+int(script[0]>>2&3)), message)
			r.now += int(script[0] >> 4 * 10)
			script = script[end:]
		}
		for _, rd := range r.got {
			if len(rd.AppendRecord(nil)) != rd.Layout.RecordSize() {
				t.Fatalf("%x does not fit %v", rd.Value, rd.Layout.Template())
			}
		}
		before := r.Stats()
		if loss := before.Loss; before.Meters > limits.Meters || r.registry.used > limits.MeterBytes || r.held.used > limits.HeldBytes ||
			min(loss.Missing, loss.Reordered, loss.Reboots, loss.Unknown) < 0 {
			t.Fatalf("%+v, with %s of meters and %s held", before, r.registry.used, r.held.used)
		}
		r.cache.newSenders.Purge()
		r.cache.main.Purge()
		if r.cache.used != 0 {
			t.Fatalf("an empty cache weighs %d", r.cache.used)
		}
		r.restart()
		if r.Stats().Meters < before.Meters || r.Stats().Held > before.Held {
			t.Fatalf("%+v became %+v in a restart", before, r.Stats())
		}
	})
}
