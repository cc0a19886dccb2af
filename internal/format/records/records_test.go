package records

import (
	"bytes"
	"encoding/json"
	"math"
	"net/netip"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
)

const own = reading.DefaultEnterprise

var announcements = []Announcement{
	{Node: "gateway"},
	{Node: "sixteen-bytes-ok", Name: "Küche", Addr: netip.MustParseAddrPort("10.0.0.5:4000")},
	{Node: "n", Name: strings.Repeat("x", MaxName), Addr: netip.MustParseAddrPort("[fd00::5]:0")},
}

func TestAnnouncementsComeBack(t *testing.T) {
	t.Parallel()
	for _, want := range announcements {
		r, err := want.Reading(own, 7, reading.Time{})
		if got, ok := ParseAnnouncement(own, r); err != nil || !ok || got != want || !IsAnnouncement(own, r.Layout) {
			t.Errorf("got %+v, %v, want %+v", got, err, want)
		}
		if IsAnnouncement(own+1, r.Layout) || IsSummary(own, r.Layout) {
			t.Errorf("%+v is taken for something else", want)
		}
	}
}

func TestElementsAreDistinctAndReserved(t *testing.T) {
	t.Parallel()
	seen := map[string]bool{}
	for _, e := range Elements(own) {
		id := e.Key.ID
		if seen[e.Name] || seen[e.Key.String()] || e.Key.Enterprise == own && (id < 50 || id == 52 || id == 53 || id > 79) {
			t.Errorf("%s has the key %s", e.Name, e.Key)
		}
		seen[e.Name], seen[e.Key.String()] = true, true
	}
}

func FuzzParse(f *testing.F) {
	seed := func(r reading.Reading, err error) {
		if err != nil {
			f.Fatal(err)
		}
		f.Add([]byte(r.Layout.Encoding()), r.Value)
	}
	for _, a := range announcements {
		seed(a.Reading(own, 1, reading.Time{}))
	}
	for kind, total := range [...]Number{Unsigned: PowerOfTwo(64), Signed: {high: -5}, Float: FromFloat(math.Inf(1))} {
		for _, functions := range []Functions{0, Mean, 1 << Increase, 0x7f} {
			field := FieldSummary{Key: reading.Key{ID: 1}, Kind: Kind(kind), Length: 4}
			field.Values[Sum] = total
			s := Summary{Seconds: 300, Count: 5, Functions: functions, Fields: []FieldSummary{field, field}}
			seed(s.Reading(own, 1, reading.Time{}))
		}
	}
	catalogue := reading.NewCatalogue()
	f.Fuzz(func(t *testing.T, encoding, value []byte) {
		layout, err := reading.ParseLayout(encoding)
		if err != nil {
			return
		}
		r := reading.Reading{Layout: layout, Value: make([]byte, layout.Size())}
		copy(r.Value, value)
		if a, ok := ParseAnnouncement(own, r); ok != IsAnnouncement(own, layout) || len(a.Node) > MaxName || len(a.Name) > MaxName {
			t.Fatalf("%+v, %t", a, ok)
		}
		var s, again Summary
		if !s.Parse(own, r) {
			return
		}
		written, err := s.Reading(own, 1, reading.Time{})
		if err != nil {
			return // Its fields may have grown past a layout.
		}
		if !IsSummary(own, written.Layout) || !again.Parse(own, written) || again.Count != s.Count || len(again.Fields) != len(s.Fields) {
			t.Fatalf("%+v came back as %+v", s, again)
		}
		for i, c := range s.Columns(nil, catalogue) {
			for statistic := range statisticsPerKind {
				got := again.Fields[i].AppendJSON(nil, statistic, s.Count, c.Element)
				if want := s.Fields[i].AppendJSON(nil, statistic, s.Count, c.Element); !bytes.Equal(got, want) || !json.Valid(got) {
					t.Fatalf("%s came back as %s", want, got)
				}
			}
		}
	})
}
