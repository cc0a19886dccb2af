package clock

import (
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/reading"
)

const (
	today = 1800000000
	y2033 = 2000000000
	y2070 = 3155760000
	y2200 = 7258118400
	day   = 24 * 60 * 60
)

type fakeMachine struct {
	boot         uint32
	wall, uptime int64
	synchronised bool
}

func (m *fakeMachine) Boot() uint32 { return m.boot }

func (m *fakeMachine) Read() (time.Time, time.Duration, bool) {
	return time.Unix(m.wall, 0), time.Duration(m.uptime) * time.Second, m.synchronised
}

func (m *fakeMachine) pass(seconds int64) { m.wall, m.uptime = m.wall+seconds, m.uptime+seconds }

func wantSettled(t *testing.T, c *Clock, at reading.Time, want uint32) {
	t.Helper()
	if got := c.Correct(at); got != want {
		t.Errorf("%+v settled at %d, want %d", at, got, want)
	}
}

func TestSettingTheClockCorrectsThisBoot(t *testing.T) {
	for wall, before := range map[int64]uint32{30: 0, -5000: 0, y2200: 0, y2033: y2033, today - 9*3600: today - 9*3600} {
		for _, synchronised := range []bool{false, true} {
			m := &fakeMachine{boot: 1, wall: wall, uptime: 30}
			c := New(Auto, m)
			at := c.Now()
			m.pass(600)
			wantSettled(t, c, at, before)
			m.wall, m.synchronised = today, synchronised
			wantSettled(t, c, at, today-600)
			wantSettled(t, New(Auto, m), at, today-600)
			if now := c.Now(); now.Unix != today || (now.Clock == reading.Clock{}) != synchronised {
				t.Errorf("now is %+v", now)
			}
		}
	}
}

func TestAnotherBootIsNotCorrected(t *testing.T) {
	next := New(Auto, &fakeMachine{boot: 2, wall: today, uptime: 100, synchronised: true})
	for wall, want := range map[int64]uint32{30: 0, y2033: 0, today - 500: today - 500, today + 500: today + 500} {
		wantSettled(t, next, New(Auto, &fakeMachine{boot: 1, wall: wall, uptime: 30}).Now(), want)
	}
}

func TestParentTime(t *testing.T) {
	for name, c := range map[string]struct {
		mode    Mode
		machine fakeMachine
		parent  Quality
		want    uint32
	}{
		"no clock":          {Auto, fakeMachine{wall: 30}, Plausible, today - 600},
		"parent has none":   {Auto, fakeMachine{wall: 30}, Unset, 0},
		"unknown quality":   {Auto, fakeMachine{wall: 30}, 9, 0},
		"parent is better":  {Auto, fakeMachine{wall: y2033}, Synchronised, today - 600},
		"parent is as good": {Auto, fakeMachine{wall: y2033}, Plausible, y2033},
		"restored clock":    {Auto, fakeMachine{wall: today - 3*day}, Plausible, today - 600},
		"drift":             {Auto, fakeMachine{wall: today - 700}, Plausible, today - 700},
		"both synchronised": {Auto, fakeMachine{wall: today - 3*day, synchronised: true}, Synchronised, today - 3*day},
		"system, behind":    {System, fakeMachine{wall: today - 3*day}, Synchronised, today - 3*day},
		"synchronised":      {Auto, fakeMachine{wall: y2033, synchronised: true}, Synchronised, y2033},
		"system only":       {System, fakeMachine{wall: y2033}, Synchronised, y2033},
		"parent only":       {Parent, fakeMachine{wall: y2033, synchronised: true}, Plausible, today - 600},
	} {
		t.Run(name+", "+c.parent.String(), func(t *testing.T) {
			c.machine.uptime = 30
			clock := New(c.mode, &c.machine)
			at := clock.Now()
			c.machine.pass(600)
			clock.SetFromParent(time.Unix(today, 0), c.parent)
			c.machine.pass(100)
			wantSettled(t, clock, at, c.want)
			if c.want != 0 {
				wantSettled(t, clock, clock.Now(), c.want+700)
			}
		})
	}
}

func TestAParentDecadesAheadDoesNotWin(t *testing.T) {
	c := New(Auto, &fakeMachine{wall: today, uptime: 30})
	c.SetFromParent(time.Unix(y2070, 0), Plausible)
	wantSettled(t, c, c.Now(), today)
	c.SetFromParent(time.Unix(today+day, 0), Plausible)
	wantSettled(t, c, c.Now(), today+day)
}

func TestAClockThatWasSynchronisedIsNotTakenForARestoredOne(t *testing.T) {
	m := &fakeMachine{wall: today, uptime: 30, synchronised: true}
	c := New(Auto, m)
	c.SetFromParent(time.Unix(today+3*day, 0), Plausible)
	wantSettled(t, c, c.Now(), today)
	m.synchronised = false
	m.pass(day)
	wantSettled(t, c, c.Now(), today+day)
	m.wall -= day
	wantSettled(t, c, c.Now(), today+4*day)
}

func TestAParentThatRestartsWithARestoredClockIsNotFollowed(t *testing.T) {
	m := &fakeMachine{wall: 30, uptime: 30}
	c := New(Auto, m)
	c.SetFromParent(time.Unix(today, 0), Plausible)
	at := c.Now()
	m.pass(3 * day)
	c.SetFromParent(time.Unix(today+60, 0), Plausible)
	wantSettled(t, c, at, today)
	c.SetFromParent(time.Unix(today+3*day-60, 0), Plausible)
	wantSettled(t, c, at, today-60)
	c.SetFromParent(time.Unix(today+2*day, 0), Synchronised)
	wantSettled(t, c, at, today-day)
}
