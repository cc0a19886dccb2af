//go:build !linux

package clock

import "time"

// ThisMachine returns the machine that the process runs on. Desktop systems
// keep their clocks right.
func ThisMachine() Machine { return machine{started: time.Now()} }

type machine struct{ started time.Time }

func (m machine) Boot() uint32 { return uint32(m.started.UnixNano()) }

func (m machine) Read() (time.Time, time.Duration, bool) {
	return time.Now().Round(0), time.Since(m.started), true
}
