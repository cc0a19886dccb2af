package config

import (
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/forward"
)

func ipfixUpstream(entry string) ([]Upstream, error) {
	return readValue("[{"+entry+"}]", func(v value) []Upstream { return readUpstreams(v, &Config{}) })
}

func TestIPFIXOptions(t *testing.T) {
	for entry, want := range map[string]forward.IPFIXOptions{
		"url: 'udp://127.0.0.1'": {},
		"url: 'tcp://127.0.0.1', domains: single, type_records: false": {SingleDomain: true, OmitTypeRecords: true, ReconnectInterval: time.Minute},
		"url: 'file://r.ipfix'": {RotateSize: 16 << 20, RotateEvery: 24 * time.Hour},
		"url: 'file://r.ipfix', rotate_size: 1MiB, rotate_every: off, keep: 5": {RotateSize: 1 << 20, Keep: 5},
	} {
		if got, err := ipfixUpstream("format: ipfix, " + entry); err != nil || got[0].IPFIX != want {
			t.Errorf("%s: got %+v, %v", entry, got, err)
		}
	}
}

func TestIPFIXProblems(t *testing.T) {
	const file = "format: ipfix, url: 'file://r.ipfix', "
	for entry, want := range map[string]string{
		"url: 'file://r.ipfix', keep: 3":                   "keep: this is only for 'format: ipfix'",
		"format: ipfix, url: 'udp://127.0.0.1', keep: 3":   "keep: this is only for a file:// url",
		"format: ipfix, url: 'file://" + t.TempDir() + "'": "give the name that the numbered files",
		file + "domains: meters":                           `did you mean "meter"?`,
		file + "keep: 0":                                   "keep: write a whole number from 1",
		file + "rotate_size: 10":                           "rotate_size: write a size from 4KiB",
		file + "rotate_every: 5ms":                         "rotate_every: write at least 1s, or off",
	} {
		if _, err := ipfixUpstream(entry); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", entry, err, want)
		}
	}
}
