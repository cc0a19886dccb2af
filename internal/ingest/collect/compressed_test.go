package collect

import (
	"encoding/hex"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const (
	compressed = tinyipfix.Compressed
	vermont    = tinyipfix.Vermont
)

// ambiguousTemplate defines 128 as element 1 of an enterprise, or as junk and
// element 8.
var ambiguousTemplate = []byte{0x80, 14, 2, 12, 128, 1, 0x80, 1, 0, 1, 0, 8, 0, 1}

func compressedData(d tinyipfix.Dialect, h tinyipfix.CompressedHeader, sets ...tinyipfix.Set) []byte {
	return must(tinyipfix.AppendData(nil, d, tinyipfix.Header{Compressed: h}, sets...))
}

func counted(size uint8, sequence uint32, sets ...tinyipfix.Set) []byte {
	return compressedData(compressed, tinyipfix.CompressedHeader{SequenceSize: size, Sequence: sequence}, sets...)
}

func TestCompressedDataWaitsInEveryForm(t *testing.T) {
	t.Parallel()
	r, sizes := newRig(t), []uint8{0, 1, 2, 4}
	for form := range 32 {
		d, sender := []tinyipfix.Dialect{compressed, vermont}[form>>4], from(form, 1)
		h := tinyipfix.CompressedHeader{ExportTimeSize: sizes[form>>2&3], ExportTime: epoch + 3000, SequenceSize: sizes[form&3]}
		at := r.now
		if h.ExportTimeSize == 4 {
			at = 3000
		}
		r.send(sender, compressedData(d, h, set(128, 7), set(129, 8)))
		r.restart()
		r.send(sender, must(tinyipfix.AppendTemplates(nil, d, tinyipfix.Header{Compressed: h}, tmpl(128, 1), tmpl(129, 2))))
		r.want(fmt.Sprint("1=07@", at), fmt.Sprint("2=08@", at))
	}
	r.wantDrops(drops{})
}

func TestARecordsOwnTimeOverridesTheExportTime(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.send(mote, define(compressed, tinyipfix.Template{ID: 128, Fields: []reading.Field{field(322, 4), field(1, 1)}}),
		compressedData(compressed, tinyipfix.CompressedHeader{ExportTimeSize: 4, ExportTime: epoch + 50}, set(128, 0x6b, 0x49, 0xd2, 9, 7)))
	r.want("1=07@9")
}

func TestCompressedSequence(t *testing.T) {
	t.Parallel()
	// Each message has three records. A negative number is that of a template.
	for name, c := range map[string]struct {
		size    uint8
		numbers []int64
		want    Loss
	}{
		"absent":               {0, []int64{1, 5, -9, 2}, Loss{}},
		"templates count":      {1, []int64{1, 2, -3, 4, 7, 8}, Loss{Missing: 2}},
		"wrap":                 {1, []int64{254, 255, 256, 257}, Loss{}},
		"wide":                 {2, []int64{254, 255, 556, 557}, Loss{Missing: 300}},
		"constant":             {2, []int64{0, 0, 0}, Loss{}},
		"records":              {4, []int64{3, 6, -6, 9, 15, 18}, Loss{Missing: 3}},
		"records out of order": {4, []int64{3, 6, 12, 9, 15}, Loss{Reordered: 1}},
		"a long gap":           {4, []int64{3, 6, 70009, 70012}, Loss{Missing: 70000}},
		"records wrap":         {4, []int64{1<<32 - 4, 1<<32 - 1, 1<<32 + 2, 1<<32 + 5}, Loss{}},
		"reboot":               {4, []int64{900, 903, 3, 6}, Loss{Reboots: 1}},
	} {
		for _, d := range []tinyipfix.Dialect{compressed, vermont} {
			r := newRig(t)
			r.send(mote, define(d, tmpl(128, 1)))
			for i, n := range c.numbers {
				h := tinyipfix.CompressedHeader{SequenceSize: c.size, Sequence: uint32(max(n, -n))}
				if n < 0 {
					r.send(mote, must(tinyipfix.AppendTemplates(nil, d, tinyipfix.Header{Compressed: h}, tmpl(128, 1))))
				} else {
					r.send(mote, compressedData(d, h, set(128, 1, 2, byte(i))))
				}
			}
			if got := r.Stats().Loss; d == compressed && got != c.want || d == vermont && got != (Loss{}) {
				t.Errorf("%s, %s: got %+v", name, d, got)
			}
		}
	}

	r := newRig(t)
	r.send(mote, define(compressed, tmpl(128, 1)), counted(4, 1, set(128, 1)), counted(4, 2, set(128, 1)),
		counted(4, 4, set(129, 1, 2)), counted(4, 5, set(128, 1)), counted(0, 0, set(128, 1)), counted(4, 7, set(128, 1)))
	if got := r.Stats().Loss; got != (Loss{}) {
		t.Errorf("held and unnumbered data gave %+v", got)
	}
}

func TestAmbiguousTemplateIsRefusedUntilTheDialectIsGiven(t *testing.T) {
	t.Parallel()
	for d, want := range map[tinyipfix.Dialect]string{compressed: "1=07@2", vermont: "8=07@2"} {
		r := newRig(t)
		var log strings.Builder
		r.log = zerolog.New(&log)
		r.send(mote, define(d, tmpl(128, 5)), ambiguousTemplate, data(d, 0, set(128, 7)))
		r.want()
		if !strings.Contains(log.String(), "'dialect'") {
			t.Errorf("the log is %q", &log)
		}
		r.cfg.Rules = []Rule{rule(func(r *Rule) { r.Dialect = d })}
		r.restart()
		r.send(mote, ambiguousTemplate, data(rfc, 0, set(128, 1)))
		r.want(want)
		r.wantDrops(drops{drop.BadTemplate: 1, drop.WrongDialect: 1})
	}
}

func TestDataThatLooksLikeATemplateStaysData(t *testing.T) {
	t.Parallel()
	for d, record := range map[tinyipfix.Dialect][]byte{
		bare:       {2, 8, 128, 1, 0, 8, 0, 4},
		compressed: {2, 7, 128, 1, 0, 8, 4},
	} {
		r, id := newRig(t), tinyipfix.MinTemplateID
		if d == bare {
			id = tinyipfix.BareTemplateID
		}
		r.send(mote, define(d, tinyipfix.Template{ID: id, Fields: []reading.Field{field(1, uint16(len(record)))}}),
			must(tinyipfix.AppendData(nil, d, tinyipfix.Header{HasSetID: true}, set(id, record...))))
		r.want(fmt.Sprintf("1=%x@1", record))
		r.wantDrops(drops{})
	}
}

// One port sends Compressed IPFIX, then a capture, and then Compressed IPFIX again.
func TestCapturesWithE1CollideWithNothing(t *testing.T) {
	t.Parallel()
	play := func(r *rig, name string) (records []string) {
		r.got = nil
		for message := range strings.FieldsSeq(string(must(os.ReadFile(testenv.Shared(t, "captures", name, "messages.hex"))))) {
			r.send(mote, must(hex.DecodeString(message)))
		}
		for _, rd := range r.got {
			records = append(records, rd.Layout.Encoding()+string(rd.Value))
		}
		return records
	}
	for _, name := range []string{"contiki-sky-e1", "contiki-sky-e1e2", "esp32-e1", "esp32-e1e2"} {
		lines := strings.Count(string(must(os.ReadFile(testenv.Shared(t, "captures", name, "expected.jsonl")))), "\n")
		r := newRig(t)
		alone := play(r, name)
		if len(alone) != lines || len(play(r, "vermont-compressed")) != 63 {
			t.Errorf("%s: %d of %d records, then %d of Vermont", name, len(alone), lines, len(r.got))
		}
		r.wantDrops(drops{})
		if again := play(r, name); !slices.Equal(again, alone) {
			t.Errorf("%s: %d of %d records after Vermont; dropped %v", name, len(again), lines, r.drops.Counts())
		}
	}
}

func TestNoAllocationPerCompressedReading(t *testing.T) {
	r := newRig(t)
	taken := 0
	r.take = func(*buffer.Batch, reading.Reading, Origin) { taken++ }
	r.send(mote, define(compressed, tmpl(128, 1)))
	arrival := Arrival{At: time.Now(), Time: reading.Time{Unix: epoch}}
	for _, size := range []uint8{0, 1, 4} {
		message := counted(size, 0, set(128, 1, 2))
		r.ring.Stage(func(b *buffer.Batch) {
			taken = 0
			allocs := testing.AllocsPerRun(99, func() {
				message[len(message)-1]++
				r.Receive(b, mote, message, arrival)
			})
			if allocs != 0 || taken != 200 {
				t.Errorf("%v allocations a message, and %d readings", allocs, taken)
			}
		})
	}
}
