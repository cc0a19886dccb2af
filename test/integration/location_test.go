//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

const (
	locationEnterprise = 12559
	inNancy            = "{latitude: 48.690855, longitude: 6.172851, altitude: 260, civic: {building: Building B, room: Office 123}}"
)

// whereabouts is one location record, as a JSON line has it.
type whereabouts struct {
	Meter  uint32 `json:"meter"`
	Values struct {
		Method     int       `json:"locationMethod"`
		Time       time.Time `json:"locationTime"`
		CRS        int       `json:"geospatialLocationCRSCode"`
		Latitude   float64   `json:"geospatialLocationLat"`
		Longitude  float64   `json:"geospatialLocationLng"`
		Altitude   float64   `json:"geospatialLocationAlt"`
		Radius     float64   `json:"geospatialLocationRadius"`
		CivicType  int       `json:"civicLocationType"`
		CivicValue string    `json:"civicLocationValue"`
		Part       int       `json:"locationPart"`
		Parts      int       `json:"locationParts"`
		Coarsening int       `json:"locationCoarsening"`
	} `json:"values"`
}

func (w whereabouts) String() string {
	v := w.Values
	if v.CRS == 0 {
		return fmt.Sprintf("%d/%d: %d=%s", v.Part, v.Parts, v.CivicType, v.CivicValue)
	}
	return fmt.Sprintf("%d/%d: %d %.6f %.6f %g", v.Part, v.Parts, v.CRS, v.Latitude, v.Longitude, v.Altitude)
}

// metresFrom is good for short distances.
func (w whereabouts) metresFrom(latitude, longitude float64) float64 {
	return 111200 * math.Hypot(w.Values.Latitude-latitude, (w.Values.Longitude-longitude)*math.Cos(latitude*math.Pi/180))
}

// locations returns the location records in a file, each once.
func (n *node) locations(name string) (all []whereabouts) {
	n.t.Helper()
	for text := range strings.Lines(n.read(name)) {
		var w whereabouts
		must(n.t, json.Unmarshal([]byte(text), &w))
		if strings.Contains(text, `"locationMethod"`) && !slices.Contains(all, w) {
			all = append(all, w)
		}
	}
	return all
}

func (n *node) awaitLocations(name string, count int) []whereabouts {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("%d location records in %s", count, name), func() bool { return len(n.locations(name)) >= count })
	return n.locations(name)
}

const nancyInParts = "[1/3: 25=Building B 2/3: 28=Office 123 3/3: 4979 48.690855 6.172851 260]"

func expectCoarseNancy(t *testing.T, all []whereabouts, radius int) {
	t.Helper()
	w := all[0]
	off := w.metresFrom(48.690855, 6.172851)
	if v := w.Values; len(all) != 1 || v.CRS != 4326 || v.Altitude != 0 || v.Parts != 0 || v.Coarsening != radius || off < 1 || off > v.Radius {
		t.Errorf("got %v, %.0f m off, with radius %g for %d", all, off, v.Radius, v.Coarsening)
	}
}

func TestConfiguredMetersLocation(t *testing.T) {
	t.Parallel()
	began := time.Now().Truncate(time.Second)
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+"meters: [{address: 127.0.0.1, id: 7, location: "+inNancy+"}]")
	all := n.awaitLocations(jsonFile, 3)
	equal(t, "the location", fmt.Sprint(all), nancyInParts)
	for _, w := range all {
		if w.Meter != 7 || w.Values.Method != 2 || w.Values.Time.Before(began) || w.Values.Time.After(time.Now()) {
			t.Errorf("meter %d has %+v", w.Meter, w.Values)
		}
	}
	equal(t, "accepted", n.status().Accepted, 0)
}

func TestLocationPrivacyPerUpstream(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+"location: "+inNancy+`
upstreams:
  - {url: 'file://exact.jsonl'}
  - {url: 'file://coarse.jsonl', location: 500m}
  - {url: '%s', location: none, `+plainAndQuick+`}`, c)
	equal(t, "the exact location", fmt.Sprint(n.awaitLocations("exact.jsonl", 3)), nancyInParts)
	expectCoarseNancy(t, n.awaitLocations("coarse.jsonl", 1), 500)

	// This meter reports 48.625 N, 6.125 E with its reading.
	template := templateMessage(128, field{locationEnterprise, 402, 4}, field{locationEnterprise, 403, 4}, field{exampleEnterprise, 100, 2})
	m.send(n, template, dataMessage(128, 0, unhex(t, "4242800040c400000866")))
	n.awaitDrained(1)
	c.awaitCount(1)
	packets, readings := c.received()
	equal(t, "the reading without its location", readings[0].own().String(), "32473/100=0866")
	for _, p := range packets {
		if text := fmt.Sprint(p.records); strings.Contains(text, "12559/") {
			t.Errorf("the collector got %s", text)
		}
	}
	equalLists(t, "latitudes on file", []bool{
		strings.Contains(n.read("exact.jsonl"), ":48.625,"), strings.Contains(n.read("coarse.jsonl"), ":48.625,"),
		strings.Contains(n.read("coarse.jsonl"), `"32473/100":2150`),
	}, []bool{true, false, true})
}

func TestRelayedLocationIsCoarsened(t *testing.T) {
	t.Parallel()
	const link = "delivery: acknowledged, max_delay: 50ms"
	root := startNode(t, onLoopback+quickBuffer+`
upstreams: [{url: 'file://as-is.jsonl'}, {url: 'file://finer.jsonl', location: 100m}, {url: 'file://wider.jsonl', location: 5km}]`)
	middle := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: 'file://exact.jsonl'}, {url: '%s', location: 500m, "+link+"}]", root.urls[0])
	leaf := startNode(t, onLoopback+quickBuffer+"location: "+inNancy+"\nupstreams: [{url: '%s', "+link+"}]", middle.urls[0])

	exact := middle.awaitLocations("exact.jsonl", 3)
	equal(t, "the location after one hop", fmt.Sprint(exact), nancyInParts)
	coarse := root.awaitLocations("as-is.jsonl", 1)
	expectCoarseNancy(t, coarse, 500)
	equal(t, "the meter after two hops", coarse[0].Meter, exact[0].Meter)
	equalLists(t, "the location after a finer filter", root.awaitLocations("finer.jsonl", 1), coarse)
	expectCoarseNancy(t, root.awaitLocations("wider.jsonl", 1), 5000)

	// What the filter left out does not hold up the link.
	newMeter(t).sendNumbered(leaf, 5)
	root.awaitAccepted(5)
	middle.awaitDrained(5)
}

func TestLocationIsSentAgainToAWipedParent(t *testing.T) {
	t.Parallel()
	config, addr := "listen: [{url: 'udp://%s'}]\n"+quickBuffer+toJSONFile, unusedPort(t)
	parent := startNode(t, config, addr)
	child := startNode(t, onLoopback+quickBuffer+"location: "+inNancy+"\nupstreams: [{url: 'udp://%s', delivery: acknowledged, max_delay: 50ms}]", addr)
	m := newMeter(t)
	parent.awaitLocations(jsonFile, 3)
	m.sendNumbered(child, 1)
	child.awaitDrained(1)
	parent.stop()

	parent = startNode(t, config, addr)
	m.sendNumbered(child, 1)
	equal(t, "the location", fmt.Sprint(parent.awaitLocations(jsonFile, 3)), nancyInParts)
}

// satnav is a GPS receiver that speaks NMEA over TCP, and a gpsd that reads it.
type satnav struct {
	t      *testing.T
	nmea   net.Listener
	gpsd   netip.AddrPort
	cmd    *exec.Cmd
	minute atomic.Value // The latitude's minutes north of 48 degrees, or "" for no fix.
}

// fixYear is not the machine's, so a location's time shows where it came from.
const fixYear = 2024

func newSatnav(t *testing.T) *satnav {
	t.Helper()
	nmea, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	s := &satnav{t: t, nmea: nmea, gpsd: unusedPort(t)}
	s.minute.Store("")
	var wg sync.WaitGroup
	wg.Go(func() {
		at := time.Date(fixYear, 3, 1, 12, 0, 0, 0, time.UTC)
		for conn, err := nmea.Accept(); err == nil; conn, err = nmea.Accept() {
			for ticker := time.NewTicker(50 * time.Millisecond); err == nil; <-ticker.C {
				at = at.Add(time.Second)
				_, err = conn.Write([]byte(s.sentences(at)))
			}
			_ = conn.Close()
		}
	})
	t.Cleanup(func() {
		s.stop()
		_ = nmea.Close()
		wg.Wait()
	})
	return s
}

func (s *satnav) sentences(at time.Time) (text string) {
	clock, date := at.Format("150405.00"), at.Format("020106")
	bodies := []string{"GPRMC," + clock + ",V,,,,,,," + date + ",,,N", "GPGGA," + clock + ",,,,,0,00,,,M,,M,,", "GPGSA,A,1,,,,,,,,,,,,,,,"}
	if minute := s.minute.Load(); minute != "" {
		position := fmt.Sprintf("48%s,N,00610.5000,W", minute)
		bodies = []string{
			"GPRMC," + clock + ",A," + position + ",0.0,0.0," + date + ",,,A",
			"GPGGA," + clock + "," + position + ",1,08,0.9,212.0,M,48.0,M,,",
			"GPGSA,A,3,04,05,09,12,24,25,29,31,,,,,1.5,0.9,1.2",
		}
	}
	for _, body := range bodies {
		var sum byte
		for i := range len(body) {
			sum ^= body[i]
		}
		text += fmt.Sprintf("$%s*%02X\r\n", body, sum)
	}
	return text
}

// start runs gpsd, which listens on loopback only. It gets shared memory of its
// own and no bus, or it would offer the made-up time to the machine's NTP daemon.
func (s *satnav) start() {
	s.t.Helper()
	cmd := exec.Command(testenv.Tool(s.t, "gpsd"), "-N", "-n", "-b", "-S", strconv.Itoa(int(s.gpsd.Port())), "tcp://"+s.nmea.Addr().String())
	cmd.Env = []string{"DBUS_SYSTEM_BUS_ADDRESS=unix:path=" + filepath.Join(s.t.TempDir(), "none")}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Cloneflags: syscall.CLONE_NEWUSER | syscall.CLONE_NEWIPC}
	if err := cmd.Start(); err != nil {
		testenv.Missing(s.t, "it needs to start gpsd in namespaces of its own: "+err.Error())
	}
	s.cmd = cmd
}

func (s *satnav) stop() {
	if s.cmd != nil {
		must(s.t, s.cmd.Process.Kill())
		_ = s.cmd.Wait() // It was killed.
		s.cmd = nil
	}
}

func (n *node) awaitGPSD(state string) {
	n.t.Helper()
	eventually(n.t, "gpsd to be "+state, func() bool {
		var s struct{ Location struct{ GPSD string } }
		must(n.t, json.Unmarshal([]byte(cli(n.t, nil, "status", "--config", n.path("config.yaml"), "--json").stdout), &s))
		return s.Location.GPSD == state
	})
}

func TestLocationFromGPSD(t *testing.T) {
	t.Parallel()
	s := newSatnav(t)
	s.start()
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+temperature+`
location: {gpsd: '%s', distance: 100m}
aggregate: [{fields: [temperature], window: 1d, functions: [mean]}]`, s.gpsd)
	expectFix := func(count int, latitude float64) whereabouts {
		t.Helper()
		all := n.awaitLocations(jsonFile, count)
		w := all[len(all)-1]
		if len(all) != count || w.metresFrom(latitude, -6.175) > 0.1 || w.Values.Method != 0 || w.Values.Time.Year() != fixYear {
			t.Fatalf("got %v, the last with %+v; want %d, the last at %g", all, w.Values, count, latitude)
		}
		return w
	}
	n.awaitGPSD("no_fix")
	newMeter(t).send(n, templateMessage(128, temperatureField), dataMessage(128, 0, be16(2150)))
	n.awaitDrained(1)
	equal(t, "locations without a fix", len(n.locations(jsonFile)), 0)

	s.minute.Store("41.4000")
	expectFix(1, 48.69)
	s.minute.Store("42.0000")
	if v := expectFix(2, 48.7).Values; v.CRS != 4979 || v.Altitude != 212+48 || v.Radius < 1 || v.Radius > 100 {
		t.Errorf("the fix is %+v", v)
	}
	n.awaitMeasured("temperature_mean", "21.5") // The move has closed the window.

	s.minute.Store("")
	n.awaitGPSD("no_fix")
	s.stop()
	n.awaitGPSD("down")
	s.minute.Store("42.0100") // This is 19 m on.
	s.start()
	n.awaitGPSD("fix")
	s.minute.Store("45.0000")
	expectFix(3, 48.75)
}
