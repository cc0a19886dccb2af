package gpsd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/format/location"
)

// fixture is a tracker on a fake clock, with the far end of its connection.
type fixture struct {
	t       *testing.T
	tracker *Tracker

	mu     sync.Mutex
	down   bool
	dials  int
	gpsd   net.Conn
	places []location.Place
	events []string
}

func track(t *testing.T, cfg Config, test func(*fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &fixture{t: t, tracker: NewTracker(cfg, zerolog.Nop())}
		r.tracker.dial = r.dial
		go r.tracker.Run(t.Context(), func(p location.Place, moved bool) {
			r.mu.Lock()
			defer r.mu.Unlock()
			event := p.Method.String()
			for _, at := range p.Positions {
				event += fmt.Sprint(" ", at.Latitude)
			}
			if moved {
				event += " moved"
			}
			r.places, r.events = append(r.places, p), append(r.events, event)
		})
		synctest.Wait()
		test(r)
	})
}

func (r *fixture) dial(context.Context, string, string) (net.Conn, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dials++
	if r.down {
		return nil, errors.New("connection refused")
	}
	near, far := net.Pipe()
	r.gpsd = far
	go func() {
		if command, _ := bufio.NewReader(far).ReadString('\n'); strings.HasPrefix(command, "?WATCH=") {
			_, _ = io.WriteString(far, `{"class":"VERSION"}`+"\r\n")
		}
	}()
	return near, nil
}

func (r *fixture) locked(do func()) {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

// say sends a line and lets a second pass.
func (r *fixture) say(line string) {
	var conn net.Conn
	r.locked(func() { conn = r.gpsd })
	_, _ = io.WriteString(conn, line+"\r\n") // The tracker may hang up.
	time.Sleep(time.Second)
}

func (r *fixture) fix(latitude float64) { r.fixAt(latitude, time.Now()) }

func (r *fixture) fixAt(latitude float64, at time.Time) {
	r.say(fmt.Sprintf(`{"class":"TPV","mode":2,"time":%q,"lat":%g,"lon":6}`, at.UTC().Format(time.RFC3339), latitude))
}

// expect checks what was sent since the last call, and the state of gpsd.
func (r *fixture) expect(events, state string) {
	r.t.Helper()
	r.locked(func() {
		if got := strings.Join(r.events, ", "); got != events {
			r.t.Errorf("sent %q, want %q", got, events)
		}
		r.events = nil
	})
	if s := r.tracker.Status(); s.GPSD != state {
		r.t.Errorf("the status is %+v, want %q", s, state)
	}
}

var (
	depot = location.Place{Method: location.Manual, Positions: []location.Position{{Latitude: 40, Longitude: 6}}}
	live  = Config{GPSD: "127.0.0.1:2947", Every: time.Minute, Distance: 100}
)

func TestConfiguredPlaceIsRepeated(t *testing.T) {
	track(t, Config{Place: depot, Every: time.Hour}, func(r *fixture) {
		r.expect("manual 40", "")
		time.Sleep(150 * time.Minute)
		r.expect("manual 40, manual 40", "")
	})
}

func TestMovementIsMeasuredFromTheLastFixSent(t *testing.T) {
	track(t, live, func(r *fixture) {
		r.say(`{"class":"TPV","mode":1,"lat":1,"lon":1}`)
		r.say(`{"class":"TPV","mode":3}`)
		r.say(`{"class":"TPV","mode":3,"lat":91,"lon":1}`)
		r.say(`{"class":"TPV","mode":3,"lat":"x","lon":1}`)
		time.Sleep(time.Hour)
		r.expect("", "no_fix")
		r.fix(48)
		r.fix(48.0005)
		r.expect("gps 48", "fix")
		r.fix(48.001)
		r.expect("gps 48.001 moved", "fix")
		for range 60 {
			r.fix(48.0011)
		}
		r.expect("gps 48.0011", "fix")
	})
}

func TestOldFixIsNotSentAsNew(t *testing.T) {
	for name, then := range map[string]func(*fixture, time.Time){
		"silence":        func(*fixture, time.Time) { time.Sleep(time.Second) },
		"lost fix":       func(r *fixture, _ time.Time) { r.say(`{"class":"TPV","mode":1}`) },
		"stuck receiver": func(r *fixture, began time.Time) { r.fixAt(48, began) },
	} {
		t.Run(name, func(t *testing.T) {
			cfg := live
			cfg.Place = depot
			track(t, cfg, func(r *fixture) {
				began := time.Now()
				r.fix(48)
				r.expect("manual 40, gps 48 moved", "fix")
				for range 90 {
					then(r, began)
				}
				r.expect("manual 40", "no_fix")
				r.fix(40.0001)
				r.expect("gps 40.0001", "fix")
			})
		})
	}
}

func TestTrackHoldsTheRecentFixesWithTheirTimes(t *testing.T) {
	cfg := live
	cfg.Track = 3
	track(t, cfg, func(r *fixture) {
		began := uint32(time.Now().Unix())
		for latitude := range 4 {
			r.fix(float64(latitude))
		}
		r.say(`{"class":"TPV","device":"second","mode":2,"lat":9,"lon":9}`)
		r.expect("gps 0, gps 0 1 moved, gps 0 1 2 moved, gps 1 2 3 moved", "fix")
		if p := r.places[3].Positions; p[0].Time != began+1 || p[2].Time != began+3 {
			t.Errorf("got %+v", p)
		}
	})
}

func TestUncertaintyAndAltitude(t *testing.T) {
	for fields, want := range map[string]location.Position{
		`"mode":2,"altHAE":7,"epx":3,"epy":4,"epv":9`: {Radius: 5},
		`"mode":3,"altHAE":7,"eph":6,"epv":9`:         {Radius: 9, Altitude: 7, HasAltitude: true},
		`"mode":3,"alt":7,"eph":6,"epv":9`:            {Radius: 6},
		`"mode":3,"altHAE":0`:                         {HasAltitude: true},
	} {
		track(t, live, func(r *fixture) {
			r.say(`{"class":"TPV","lat":0,"lon":0,` + fields + `}`)
			r.locked(func() {
				expectPlaces(r.t, r.places, location.Place{Method: location.GPS, Positions: []location.Position{want}})
			})
		})
	}
}

func TestReconnectsWithBackOff(t *testing.T) {
	track(t, live, func(r *fixture) {
		r.fix(48)
		r.locked(func() { r.down = true })
		r.say(strings.Repeat("x", 2*maxLine))
		time.Sleep(10 * time.Minute)
		r.expect("gps 48", "down")
		r.locked(func() {
			r.down = false
			if r.dials < 20 || r.dials > 30 {
				t.Errorf("%d attempts in ten minutes", r.dials)
			}
		})
		time.Sleep(maxBackoff)
		r.fix(48)
		r.expect("gps 48", "fix")
	})
}

func TestAnotherServiceIsNamed(t *testing.T) {
	near, far := net.Pipe()
	go func() {
		_, _ = bufio.NewReader(far).ReadString('\n')
		_, _ = io.WriteString(far, "$GPGGA,,,,,,0,,,,,,,,*66\r\n")
	}()
	if err := watch(t.Context(), near, func(report) { t.Error("a report") }); !strings.Contains(err.Error(), "not gpsd") {
		t.Error(err)
	}
}

func expectPlaces(t *testing.T, got []location.Place, want ...location.Place) {
	t.Helper()
	if !slices.EqualFunc(got, want, location.Place.Equal) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
