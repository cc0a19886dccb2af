package forward

import (
	"strings"
	"testing"
)

func TestNewRefusesWhatItWouldMisread(t *testing.T) {
	t.Parallel()
	cursor := withBacklog(t, 0, Config{}).cursor
	for want, cfg := range map[string]Config{
		`unknown Format "csv"`:     {Format: "csv"},
		`unknown Delivery "acked"`: {Format: TinyIPFIX, Delivery: "acked"},
		"cannot be negative":       {Rate: -1},
		"set Probe.Every":          {Probe: Probe{TCP: "127.0.0.1:1"}},
		"sends clear text":         {Security: Security{PSKFile: "node.psk"}},
	} {
		cfg.URLs = []string{"udp://127.0.0.1:1"}
		if _, err := New(cursor, cfg, Env{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPacketSizeDefaultsAsInTheDaemon(t *testing.T) {
	t.Parallel()
	cursor := withBacklog(t, 0, Config{}).cursor
	for want, cfg := range map[int]Config{
		102:  {URLs: []string{"udp://127.0.0.1:1"}, Format: TinyIPFIX, Delivery: Acknowledged},
		1023: {URLs: []string{"tcp://127.0.0.1:1"}},
		1232: {URLs: []string{"udp://127.0.0.1:1"}, Format: IPFIX},
	} {
		u, err := New(cursor, cfg, Env{})
		if err != nil {
			t.Fatal(err)
		}
		if u.cfg.PacketSize != want {
			t.Errorf("%s: the packet size is %d, not %d", cfg.URLs[0], u.cfg.PacketSize, want)
		}
	}
}
