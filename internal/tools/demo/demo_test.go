package demo

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestDemoFailsWhenTheMeshLosesReadings(t *testing.T) {
	t.Parallel()
	// A wiped node loses what only it held.
	wipeHub := func(m *Mesh) error {
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(frameInterval / 10) {
			if gateway := m.Snapshot().Nodes[0]; gateway.Status.Upstreams[0].Delivered > 0 {
				break
			}
		}
		if err := m.Stop(Hub); err != nil {
			return err
		}
		return os.Remove(filepath.Join(m.dir, "hub.db"))
	}
	s := script{readings: 48, limit: time.Second, steps: []step{{0, "cut", cutUplink}, {0, "wipe", wipeHub}}}
	var out strings.Builder
	err := s.run(t.Context(), &display{out: &out})
	if err == nil || !strings.Contains(err.Error(), "48 went missing") || strings.Contains(out.String(), "exactly once") {
		t.Errorf("the error is %v after:\n%s", err, &out)
	}
}

func TestOnlyReadingsThatArriveOnceAndIntactPassTheCheck(t *testing.T) {
	t.Parallel()
	line := func(id, meter, number int) string {
		return fmt.Sprintf(`{"time":"2026-01-01T00:00:00Z","meter":%d,"values":{"meter_number":%d,"reading_number":%d}}`+"\n", id, meter, number)
	}
	first, second := line(7, 1, 1), line(7, 1, 2)
	for name, c := range map[string]struct{ output, want string }{
		"in order":         {first + second, ""},
		"swapped":          {second + first, ""},
		"one lost":         {second, "1 went missing, 0 came twice and 0"},
		"one repeated":     {first + second + first, "0 went missing, 1 came twice and 0"},
		"repeat for loss":  {first + first, "1 went missing, 1 came twice and 0"},
		"never sent":       {first + second + line(7, 1, 3), "0 went missing, 0 came twice and 1"},
		"another meter ID": {first + line(8, 1, 2), "1 went missing, 0 came twice and 1"},
		"no time":          {first + strings.Replace(second, `"2026-01-01T00:00:00Z"`, "null", 1), "1 went missing, 0 came twice and 1"},
		"not JSON":         {first + second + "{\n", "0 went missing, 0 came twice and 1"},
	} {
		var counter tally
		counter.sending(0, 30, 2)
		fmt.Fprint(&counter, c.output)
		if err := counter.snapshot().Check(); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestLossyLinkLosesAFifthEachWay(t *testing.T) {
	t.Parallel()
	r, err := newRelay(true, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer r.close()
	child, parent := netip.MustParseAddrPort("127.0.0.1:1"), netip.MustParseAddrPort("127.0.0.1:2")
	r.parent = parent
	passed := map[netip.AddrPort]int{}
	for range 100 {
		for _, from := range []netip.AddrPort{child, parent} {
			if to, ok := r.route(from, 10); ok {
				passed[to]++
			}
		}
	}
	want := Traffic{Packets: 100, Bytes: 1000, Lost: 20}
	if got := r.state(); got.Up != want || got.Down != want || passed[child] != 80 || passed[parent] != 80 {
		t.Errorf("counted %+v, passed %v", got, passed)
	}
}

func TestTerminalTableIsRedrawnInPlace(t *testing.T) {
	t.Parallel()
	var out strings.Builder
	d, s := &display{out: &out, terminal: true}, Snapshot{Nodes: []Node{{Name: Hub, Parent: Top}, {Name: Top, Runs: true}}}
	d.frame(0, s, false)
	up := fmt.Sprintf(cursorUp, strings.Count(out.String(), "\n"))
	out.Reset()
	d.frame(0, s, false)
	if !strings.HasPrefix(out.String(), up) || !strings.HasSuffix(out.String(), wrap) || !strings.Contains(out.String(), "stopped") {
		t.Errorf("the second frame is %q", &out)
	}
	out.Reset()
	d.event(0, "first")
	d.event(0, "second")
	if strings.Count(out.String(), up) != 1 {
		t.Errorf("two events wrote %q", &out)
	}
}
