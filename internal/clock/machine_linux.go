package clock

import (
	"hash/crc32"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// ThisMachine returns the machine that the process runs on.
func ThisMachine() Machine { return new(machine) }

// machine asks the kernel once a second, as it is read for every batch of
// datagrams.
type machine struct {
	mu           sync.Mutex
	asked        time.Time
	uptime       time.Duration
	synchronised bool
}

func (*machine) Boot() uint32 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return rand.Uint32()
	}
	return crc32.ChecksumIEEE(id)
}

func (m *machine) Read() (time.Time, time.Duration, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	// The wall clock is compared too, to notice a step or a suspension at once.
	if wall := now.Round(0).Sub(m.asked.Round(0)); now.Sub(m.asked) >= time.Second || wall.Abs() >= time.Second {
		var ts unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts) // Every supported kernel has this clock.
		state, err := unix.Adjtimex(new(unix.Timex))
		m.asked, m.uptime, m.synchronised = now, time.Duration(ts.Nano()), err == nil && state != unix.TIME_ERROR
	}
	return now.Round(0), m.uptime + now.Sub(m.asked), m.synchronised
}
