package timezone

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

const zoneinfo = "/usr/share/zoneinfo/"

func installed(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(zoneinfo + name)
	if err != nil {
		testenv.Missing(t, "it needs tzdata")
	}
	return data
}

// The years are past ones, so that no change of law alters them.
func TestRulesAgreeWithTheZoneDatabase(t *testing.T) {
	t.Parallel()
	for name, rule := range map[string]string{
		"Asia/Tokyo":          "JST-9",
		"Asia/Kathmandu":      "<+0545>-5:45",
		"America/Sao_Paulo":   "<-03>3",
		"America/New_York":    "EST5EDT",
		"America/St_Johns":    "NST3:30NDT,M3.2.0,M11.1.0",
		"America/Nuuk":        "<-02>2<-01>,M3.5.0/-1,M10.5.0/0",
		"Asia/Jerusalem":      "IST-2IDT,M3.4.4/26,M10.5.0",
		"Europe/Berlin":       "CET-1CEST,M3.5.0,M10.5.0/3",
		"Europe/Dublin":       "IST-1GMT0,M10.5.0,M3.5.0/1",
		"Australia/Lord_Howe": "<+1030>-10:30<+11>-11,M10.1.0,M4.1.0",
	} {
		want, err := time.LoadLocationFromTZData(name, installed(t, name))
		got, ok := FromRule(rule)
		if err != nil || !ok || lacksDates(rule) {
			t.Fatalf("%s: %v, %t", rule, err, ok)
		}
		for at := time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC); at.Year() < 2026; at = at.Add(30 * time.Minute) {
			_, gotOffset := at.In(got).Zone()
			_, wantOffset := at.In(want).Zone()
			if gotOffset != wantOffset {
				t.Fatalf("%s: got %v, want %v", rule, at.In(got), at.In(want))
			}
		}
	}
}

func TestFind(t *testing.T) {
	const unset = "unset"
	berlin := string(installed(t, "Europe/Berlin"))
	type files map[string]string
	for name, c := range map[string]struct {
		tz           string
		files, links files
		// want is the zone's name, its offset in July, and the start of the error.
		want string
	}{
		"nothing":           {unset, nil, nil, "UTC +0000 <nil>"},
		"empty TZ":          {"", files{"TZ": "JST-9\n"}, nil, "UTC +0000 <nil>"},
		"rule":              {"JST-9", files{"localtime": berlin}, nil, "JST-9 +0900 <nil>"},
		"name":              {":Asia/Tokyo", nil, nil, "Asia/Tokyo +0900 <nil>"},
		"path":              {":" + zoneinfo + "Asia/Tokyo", nil, nil, "Asia/Tokyo +0900 <nil>"},
		"Debian":            {unset, nil, files{"localtime": zoneinfo + "Asia/Tokyo"}, "Asia/Tokyo +0900 <nil>"},
		"copied file":       {unset, files{"localtime": berlin}, nil, exampleRule + " +0200 <nil>"},
		"OpenWrt":           {unset, files{"tmpTZ": exampleRule + "\n"}, files{"TZ": "tmpTZ", "localtime": "tmp"}, exampleRule + " +0200 <nil>"},
		"OpenWrt, zoneinfo": {unset, files{"TZ": "UTC\n"}, files{"localtime": "tmp", "tmp": zoneinfo + "Asia/Tokyo"}, "Asia/Tokyo +0900 <nil>"},
		"OpenWrt, not set":  {unset, files{"TZ": "UTC\n"}, files{"localtime": "tmp"}, "UTC +0000 <nil>"},
		"misspelt name":     {"Europe/Berln", nil, nil, `UTC +0000 TZ gives "Europe/Berln", which is neither`},
		"thirteenth month":  {"CET-1CEST,M13.5.0,M10.5.0", nil, nil, "UTC +0000 TZ gives"},
		"one date":          {"CET-1CEST,M3.5.0", nil, nil, "UTC +0000 TZ gives"},
		"hours as hhmm":     {"JST-0900", nil, nil, "UTC +0000 TZ gives"},
		"no dates":          {"CET-1CEST", nil, nil, `CET-1CEST +0200 TZ gives "CET-1CEST", which has no dates`},
		"missing file":      {zoneinfo + "Nowhere", nil, nil, "UTC +0000 the zone's file cannot be read"},
		"damaged file":      {unset, files{"localtime": "Europe/Berlin\n"}, nil, "UTC +0000 the zone's file cannot be read"},
		"zone is gone":      {unset, nil, files{"localtime": zoneinfo + "Nowhere"}, `UTC +0000 /localtime gives "Nowhere"`},
	} {
		t.Run(name, func(t *testing.T) {
			etc := filepath.Join(t.TempDir(), "etc")
			must(t, os.Mkdir(etc, 0o700))
			for name, text := range c.files {
				must(t, os.WriteFile(filepath.Join(etc, name), []byte(text), 0o600))
			}
			for name, target := range c.links {
				must(t, os.Symlink(target, filepath.Join(etc, name)))
			}
			t.Setenv("TZ", c.tz)
			if c.tz == unset {
				must(t, os.Unsetenv("TZ"))
			}
			zone, err := find(etc)
			got := fmt.Sprint(zone, time.Date(2025, 7, 1, 0, 0, 0, 0, zone).Format(" -0700 "), err)
			if !strings.HasPrefix(strings.ReplaceAll(got, etc, ""), c.want) {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
