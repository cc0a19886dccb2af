package collect

import (
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/util/drop"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

const (
	rfc     = tinyipfix.Standard
	bare    = tinyipfix.Bare
	esp32   = tinyipfix.ESP32
	arduino = tinyipfix.Arduino
	epoch   = 1800000000
)

// rig is a collector on a real buffer.
type rig struct {
	*Collector
	t    testing.TB
	cfg  Config
	path string
	ring *buffer.Ring
	// now is the arrival time in seconds after epoch. Each message advances it.
	now        int
	identifyBy IdentifyBy
	got        []reading.Reading
}

func newRig(t testing.TB, rules ...Rule) *rig {
	r := &rig{t: t, path: filepath.Join(t.TempDir(), "buffer.db")}
	r.cfg = Config{
		Node: "node", Rules: rules, Drops: drop.NewCounters(zerolog.Nop()), Log: zerolog.Nop(),
		Limits: Limits{Meters: 100, MetersPerAddress: 100, MeterBytes: buffer.MiB, HeldBytes: 64 * buffer.KiB},
		Take: func(_ *buffer.Batch, rd reading.Reading, _ Origin) {
			rd.Value = slices.Clone(rd.Value)
			r.got = append(r.got, rd)
		},
	}
	r.restart()
	t.Cleanup(func() { r.check(r.ring.Close()) })
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// restart commits, and opens the buffer again with r.cfg.
func (r *rig) restart() {
	r.t.Helper()
	if r.ring != nil {
		r.check(r.ring.Commit(nil))
		r.check(r.ring.Close())
	}
	var err error
	r.ring, err = buffer.Open(r.path, buffer.Options{MaxSize: 64 * buffer.MiB})
	r.check(err)
	r.ring.Stage(func(b *buffer.Batch) { r.Collector, err = New(b, r.cfg) })
	r.check(err)
}

func (r *rig) send(from Sender, messages ...[]byte) {
	r.ring.Stage(func(b *buffer.Batch) {
		for _, m := range messages {
			unix := epoch + r.now
			r.Receive(b, from, m, Arrival{At: time.Unix(int64(unix), 0), Time: reading.Time{Unix: uint32(unix)}, IdentifyBy: r.identifyBy})
			r.now++
		}
	})
}

// want checks the readings since the last call, each as "element=value@time".
func (r *rig) want(want ...string) {
	r.t.Helper()
	var got []string
	for _, rd := range r.got {
		got = append(got, fmt.Sprintf("%d=%x@%d", rd.Layout.Fields()[0].Key.ID, rd.Value, rd.Time.Unix-epoch))
	}
	r.got = nil
	if !slices.Equal(got, want) {
		r.t.Fatalf("got %v, want %v; dropped %v", got, want, r.drops.Counts())
	}
}

type drops = map[drop.Reason]uint64

func (r *rig) wantDrops(want drops) {
	r.t.Helper()
	if got := r.drops.Counts(); !maps.Equal(got, want) {
		r.t.Fatalf("dropped %v, want %v", got, want)
	}
}

func from(host, port int) Sender {
	return Sender{Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, byte(host >> 16), byte(host >> 8), byte(host)}), uint16(port))}
}

var mote = from(1, 4000)

func field(id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{ID: id}, Length: length}
}

// tmpl is a template of one one-byte element.
func tmpl(id tinyipfix.SetID, element reading.ElementID) tinyipfix.Template {
	return tinyipfix.Template{ID: id, Fields: []reading.Field{field(element, 1)}}
}

func rule(change func(*Rule)) Rule {
	r := DefaultRule()
	change(&r)
	return r
}

func shared(templates ...tinyipfix.Template) Rule {
	return rule(func(r *Rule) { r.Templates = templates })
}

func must(message []byte, err error) []byte {
	if err != nil {
		panic(err)
	}
	return message
}

func define(d tinyipfix.Dialect, templates ...tinyipfix.Template) []byte {
	return must(tinyipfix.AppendTemplates(nil, d, tinyipfix.Header{}, templates...))
}

func set(id tinyipfix.SetID, body ...byte) tinyipfix.Set { return tinyipfix.Set{ID: id, Body: body} }

func data(d tinyipfix.Dialect, sequence int, sets ...tinyipfix.Set) []byte {
	return must(tinyipfix.AppendData(nil, d, tinyipfix.Header{Sequence: uint16(sequence)}, sets...))
}

// unusable defines template 128 with a field of variable length.
var unusable = []byte{0x04, 11, 0, 2, 8, 128, 1, 0, 9, 0xff, 0xff}
