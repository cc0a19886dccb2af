//go:build !lite

package web

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/local/sensor"
	"github.com/tinyipfix/concentrator/internal/status"
)

func TestCountersNeverGoDown(t *testing.T) {
	var c counters
	for _, step := range []struct{ source, delivered, packets uint64 }{{10, 10, 10}, {4, 10, 14}, {9, 10, 19}, {12, 12, 22}} {
		text := string(c.render(status.Status{Upstreams: []forward.Status{{Name: "a", Delivered: step.source, Packets: step.source}}}))
		for name, want := range map[string]uint64{"delivered": step.delivered, "packets": step.packets} {
			if line := fmt.Sprintf("concentrator_upstream_%s_total{upstream=\"a\"} %d\n", name, want); !strings.Contains(text, line) {
				t.Errorf("at %d there is no %q", step.source, line)
			}
		}
	}
	before := len(c)
	c.render(status.Status{})
	if len(c) >= before {
		t.Errorf("%d of %d series are remembered after their upstream has gone", len(c), before)
	}
}

func TestSensorsOfOneElementShareASeries(t *testing.T) {
	var c counters
	text := string(c.render(status.Status{Sensors: []sensor.Status{{Element: "t", Readings: 2}, {Element: "t", Readings: 3}}}))
	if series := `concentrator_sensor_readings_total{sensor="t"}`; strings.Count(text, series) != 1 || !strings.Contains(text, series+" 5\n") {
		t.Error(text)
	}
}

func TestHistoryIsBoundedAndKeepsAShortPeak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var h history
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Hour+time.Second)
		defer cancel()
		h.sample(ctx, func() map[string]uint64 {
			if time.Since(began) == 29*time.Hour {
				return map[string]uint64{"a": 500, "gone": 1}
			}
			return map[string]uint64{"a": 3}
		})
		for span, want := range []struct {
			length time.Duration
			peak   uint64
		}{{5 * time.Minute, 3}, {2 * time.Hour, 500}, {24 * time.Hour, 500}} {
			c := h.chart(span)
			points := c.Points["a"]
			if length := time.Duration(len(points)*int(c.Step)) * time.Second; len(c.Points) != 1 || length != want.length || slices.Max(points) != want.peak {
				t.Errorf("chart %d is %+v", span, c)
			}
		}
	})
}

type quietNode struct{ Node }

func (quietNode) Backlogs() map[string]uint64 { return nil }

func TestConnectionsAreCappedAndDoNotHoldUpTheEnd(t *testing.T) {
	s, err := Listen("127.0.0.1:0", quietNode{})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = s.Close() }()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ended := make(chan struct{})
	go func() { _ = s.Serve(ctx); close(ended) }()
	var last net.Conn
	for range maxConnections + 1 {
		last, err = net.Dial("tcp", s.addr.String())
		if err != nil {
			t.Fatal(err)
		}
		defer func(conn net.Conn) { _ = conn.Close() }(last)
	}
	fmt.Fprint(last, "GET /icon.svg HTTP/1.0\r\n\r\n")
	if answer, _ := io.ReadAll(last); len(answer) > 0 { // A reset is a refusal too.
		t.Errorf("one connection too many got %q", answer)
	}
	cancel()
	<-ended
}
