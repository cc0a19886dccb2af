package meters

import (
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	today = 1_800_000_000
	day   = 86400
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// staged runs f inside the Stage of a new ring.
func staged(t *testing.T, f func(*buffer.Batch)) {
	t.Helper()
	ring, err := buffer.Open(filepath.Join(t.TempDir(), "buffer.db"), buffer.Options{MaxSize: 8 * buffer.MiB})
	must(t, err)
	t.Cleanup(func() { must(t, ring.Close()) })
	ring.Stage(f)
}

func open(t *testing.T, b *buffer.Batch, limit int) *Directory {
	t.Helper()
	d, err := OpenDirectory(b, limit)
	must(t, err)
	return d
}

func at(node, name, addr string) records.Announcement {
	return records.Announcement{Node: node, Name: name, Addr: netip.MustParseAddrPort(addr)}
}

func TestNamesAndConflictsAreStored(t *testing.T) {
	t.Parallel()
	staged(t, func(b *buffer.Batch) {
		d := open(t, b, 10)
		var begun []bool
		for _, a := range []records.Announcement{
			at("east", "old", "10.0.0.5:0"), at("east", "boiler", "10.0.0.5:0"), at("west", "pump", "[fd00::5]:7"), at("west", "pump", "[fd00::5]:7"),
		} {
			_, news := d.Claim(b, 7, a, today)
			begun = append(begun, news)
		}
		d = open(t, b, 10)
		want := []Conflict{{7, [2]Claimant{{"east", "boiler", "10.0.0.5"}, {"west", "pump", "[fd00::5]:7"}}}}
		if got := d.Conflicts(today); !slices.Equal(got, want) || !slices.Equal(begun, []bool{false, false, true, false}) || d.Name(7) != "pump" {
			t.Errorf("got %+v, %v, %q", got, begun, d.Name(7))
		}
		if got := d.Conflicts(today + 3*day); len(got) > 0 {
			t.Errorf("a meter that has moved is still reported: %+v", got)
		}
		if d.SetLabels([]Label{{7, "mine"}}); d.Name(7) != "mine" {
			t.Errorf("the config does not win: %q", d.Name(7))
		}
	})
}

func TestTheLeastRecentlyAnnouncedIsForgotten(t *testing.T) {
	t.Parallel()
	staged(t, func(b *buffer.Batch) {
		d := open(t, b, 3)
		for i, id := range []reading.MeterID{1, 2, 3, 1, 4} {
			d.Claim(b, id, at("n", "x", "10.0.0.1:1"), today+uint32(i))
		}
		for limit, want := range []string{"x-xx", "x--x"} {
			d, got := open(t, b, []int{10, 2}[limit]), ""
			for id := range reading.MeterID(4) {
				got += (d.Name(id+1) + "-")[:1]
			}
			if got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
	})
}

func TestAnnouncementsDoNotRepeatForEveryReading(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ ids, addresses, perDay int }{
		"one meter": {1, 1, 1}, "one ID from five addresses": {1, 5, 2}, "more meters than fit": {9, 1, 4},
	} {
		staged(t, func(b *buffer.Batch) {
			d, made := open(t, b, 4), 0
			for i := range 3 * 24 * 60 {
				id, now := reading.MeterID(i%c.ids), uint32(today+60*i)
				a := records.Announcement{Node: "n", Addr: netip.AddrPortFrom(netip.IPv6Loopback(), uint16(i%c.addresses))}
				if d.Due(id, a, now, 24*time.Hour) {
					d.Claim(b, id, a, now)
					made++
				}
			}
			if made != 3*c.perDay {
				t.Errorf("%s: %d announcements in three days", name, made)
			}
		})
	}
}
