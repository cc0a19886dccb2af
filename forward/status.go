package forward

import (
	"math"
	"time"
)

// State says whether an upstream can be reached.
type State string

// The states.
const (
	Connecting State = "connecting"
	Up         State = "up"
	Down       State = "down"
)

// Status describes an upstream. Counts are since New, and leave out housekeeping
// records.
type Status struct {
	Name string `json:"name"`
	// URL is the one in use, or last used.
	URL   string `json:"url"`
	State State  `json:"state"`
	// Error says why the upstream is down.
	Error string `json:"error,omitempty"`
	// Resting says that it is down only because it is outside its hours.
	Resting bool `json:"resting"`
	// Stalled says that readings are due and have not moved for StallTimeout.
	Stalled bool `json:"stalled"`

	// Every committed reading is in one of Backlog, Delivered, Evicted, TooLarge,
	// Expired and Withheld.
	Backlog   uint64 `json:"backlog"`
	Delivered uint64 `json:"delivered"`
	// Evicted counts the readings lost from the buffer. Damaged is the part of
	// them that was not evicted to make room but could not be read.
	Evicted uint64 `json:"evicted"`
	Damaged uint64 `json:"damaged"`
	// TooLarge counts the readings that the format cannot carry.
	TooLarge uint64 `json:"too_large"`
	// Expired counts those older than MaxAge, and Withheld those that Env.Excludes
	// or location privacy kept from this upstream.
	Expired  uint64 `json:"expired"`
	Withheld uint64 `json:"withheld"`

	// BacklogAge is the age of the oldest reading that waits, and DrainTime how
	// long the backlog would take at the recent speed. They are 0 if unknown.
	BacklogAge float64 `json:"backlog_age_seconds"`
	DrainTime  float64 `json:"drain_seconds"`

	// Packets and Bytes count what was sent. Oversize counts the packets that
	// a lone record or template made larger than the packet size.
	Packets  uint64 `json:"packets"`
	Bytes    uint64 `json:"bytes"`
	Oversize uint64 `json:"oversize"`
	// UnknownTime counts the readings sent with time 0.
	UnknownTime uint64 `json:"unknown_time"`

	// These are of acknowledged delivery only. Busy says that the parent is
	// full and applies backpressure.
	RoundTrip float64 `json:"round_trip_seconds"`
	Resends   uint64  `json:"resends"`
	Busy      bool    `json:"busy"`
}

// Status returns the upstream's figures. It is safe to call at any time.
func (u *Upstream) Status() Status {
	s := u.status.counts()
	if s.Backlog == 0 {
		return s
	}
	speed := u.status.recentSpeed()
	if oldest, ok := u.cursor.Oldest(); ok {
		if unix := u.env.Clock.Settle(oldest); unix != 0 {
			s.BacklogAge = float64(max(time.Now().Unix()-int64(unix), 0))
		}
	}
	if s.State == Up && speed > 0 {
		s.DrainTime = math.Ceil(float64(s.Backlog) / speed)
	}
	return s
}
