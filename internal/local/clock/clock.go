// Package clock gives readings their time on machines whose clock may be wrong.
//
// Until the wall clock is known to be right, a reading's time also records when
// the boot began by that clock. If the clock is set before the reading is sent,
// the difference corrects it.
package clock

import (
	"math"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/reading"
)

// Mode says which clock to trust.
type Mode uint8

const (
	// Auto trusts the system clock while it is synchronised. Until then it uses the better
	// of that clock and a parent's.
	Auto Mode = iota
	// System always trusts the system clock.
	System
	// Parent trusts only a parent's clock.
	Parent
)

// Quality says how far a time can be trusted.
type Quality uint8

const (
	// Unset is a clock that is plainly wrong.
	Unset Quality = iota
	// Plausible is a clock that may be right.
	Plausible
	// Synchronised is a clock that is kept right.
	Synchronised
)

func (q Quality) String() string {
	if q > Synchronised {
		return "unknown"
	}
	return [...]string{"unset", "plausible", "synchronised"}[q]
}

const (
	// earliest is 2025-01-01. A clock that shows less has not been set.
	earliest = 1735689600
	// latest is the last second that a reading's time can hold.
	latest = math.MaxUint32
	// maxLead is how many seconds a clock that is merely fast may be ahead.
	maxLead = 24 * 60 * 60
	// A clock that is restored at boot, as by fake-hwclock, is behind by as long as
	// the machine was off. A lag of fewer seconds than minLag is taken for drift, and
	// one of more than maxLag for a fault of the other clock.
	minLag = 5 * 60
	maxLag = 3650 * maxLead
	// tolerance is how many seconds two estimates of the boot's start may differ
	// by rounding and drift, without the clock having been set.
	tolerance = 2
)

// Machine is what a Clock reads.
type Machine interface {
	// Boot returns an ID of the current boot.
	Boot() uint32
	// Read returns the wall clock, the time since boot, and whether the wall
	// clock is synchronised.
	Read() (wall time.Time, uptime time.Duration, synchronised bool)
}

// Clock tells the time from the system clock or a parent's. It is safe for concurrent
// use.
type Clock struct {
	mode    Mode
	machine Machine
	boot    uint32

	mu    sync.Mutex
	epoch int64
	// syncedEpoch is the system clock's epoch, the wall time of the boot, when that clock
	// was last synchronised. The epoch stays the same until the clock is set.
	syncedEpoch   int64
	parentEpoch   time.Time
	parentQuality Quality
}

// New returns a clock that reads the given machine.
func New(mode Mode, machine Machine) *Clock {
	return &Clock{mode: mode, machine: machine, boot: max(machine.Boot(), 1)}
}

// Now returns the time for a reading that arrives now.
func (c *Clock) Now() reading.Time { return c.Read().Time }

// Read returns the current state of the clock, with which earlier times can be
// corrected.
func (c *Clock) Read() Snapshot {
	wall, uptime, synchronised := c.machine.Read()
	quality := Unset
	switch {
	case c.mode == Parent, wall.Unix() < 0, wall.Unix() > latest:
		wall = time.Unix(0, 0).Add(uptime)
	case c.mode == System, synchronised && wall.Unix() >= earliest:
		quality = Synchronised
	case wall.Unix() >= earliest:
		quality = Plausible
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	own := quality
	ownEpoch := wall.Add(-uptime).Unix()
	if own == Synchronised {
		c.syncedEpoch = ownEpoch
	}
	wasSynced := abs(ownEpoch-c.syncedEpoch) <= tolerance
	if c.parentQuality > own || c.parentQuality == own && !wasSynced && lags(ownEpoch, c.parentEpoch.Unix()) {
		wall, quality = c.parentEpoch.Add(uptime), c.parentQuality
	}
	if epoch := wall.Add(-uptime).Unix(); abs(epoch-c.epoch) > tolerance {
		c.epoch = epoch
	}
	p := Snapshot{Time: reading.Time{Unix: uint32(wall.Unix())}, Quality: quality, Own: own}
	p.clock = reading.Clock{Boot: c.boot, Epoch: c.epoch}
	if quality != Synchronised {
		p.Time.Clock = p.clock
	}
	return p
}

// lags reports whether a clock is behind another as a restored one would be.
func lags(epoch, other int64) bool { return other-epoch > minLag && other-epoch <= maxLag }

// SetFromParent records a parent's time, unless an earlier one was better. It is used
// while it is better than the system clock. The better of two times is that of higher
// quality, or the later if both are only plausible and one lags.
func (c *Clock) SetFromParent(now time.Time, quality Quality) {
	if quality == Unset || quality > Synchronised || now.Unix() < earliest || now.Unix() > latest {
		return
	}
	_, uptime, _ := c.machine.Read()
	epoch := now.Add(-uptime)
	c.mu.Lock()
	defer c.mu.Unlock()
	if quality < c.parentQuality || quality == Plausible && lags(epoch.Unix(), c.parentEpoch.Unix()) {
		return
	}
	c.parentEpoch, c.parentQuality = epoch, quality
}

// Snapshot is the state of the clock at one moment.
type Snapshot struct {
	Time reading.Time
	// Quality is that of Time, and Own that of the system clock alone.
	Quality, Own Quality
	clock        reading.Clock
}

// Correct returns the Unix time to send for t, corrected for any step of the clock since
// t was read. It returns 0 if the time cannot be known.
func (p Snapshot) Correct(t reading.Time) uint32 {
	if t.Clock == (reading.Clock{}) {
		return t.Unix
	}
	unix := int64(t.Unix)
	if t.Clock.Boot == p.clock.Boot && p.Quality != Unset {
		if step := p.clock.Epoch - t.Clock.Epoch; abs(step) > tolerance {
			unix += step
		}
	}
	// A time in the future from an earlier boot is wrong, and cannot be corrected.
	if unix < earliest || unix > latest || p.Quality == Synchronised && unix > int64(p.Time.Unix)+maxLead {
		return 0
	}
	return uint32(unix)
}

func abs(n int64) int64 { return max(n, -n) }

// Correct calls Snapshot.Correct with a new snapshot.
func (c *Clock) Correct(t reading.Time) uint32 {
	if t.Clock == (reading.Clock{}) {
		return t.Unix
	}
	return c.Read().Correct(t)
}
