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

// machine caches the kernel's answers for a second, because it is read for every batch
// of datagrams.
type machine struct {
	mu           sync.Mutex
	queriedAt    time.Time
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
	if wall := now.Round(0).Sub(m.queriedAt.Round(0)); now.Sub(m.queriedAt) >= time.Second || wall.Abs() >= time.Second {
		var ts unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts) // Every supported kernel has this clock.
		var timex unix.Timex                            // Without modes, the call changes nothing.
		state, err := unix.Adjtimex(&timex)
		m.queriedAt, m.uptime = now, time.Duration(ts.Nano())
		m.synchronised = err == nil && synchronised(state, &timex)
	}
	return now.Round(0), m.uptime + now.Sub(m.queriedAt), m.synchronised
}

// Errors of the clock, in microseconds.
const (
	// unknownError is the kernel's maximum error at boot and after the clock is set.
	// It also grows to that within 9 hours of the last update.
	unknownError = 16_000_000
	// ntpdStartError is what ntpd gives before it has reached a server. Some versions
	// clear STA_UNSYNC even then.
	ntpdStartError = 16
)

// synchronised reports whether the result of adjtimex shows that a time daemon has
// lately compared the clock with its source.
func synchronised(state int, timex *unix.Timex) bool {
	pll := timex.Status&unix.STA_PLL != 0
	switch {
	case pll && timex.Offset == 0 && timex.Esterror == ntpdStartError:
		return false
	case state != unix.TIME_ERROR:
		// systemd-timesyncd, ntpd, and chrony with rtcsync clear STA_UNSYNC.
		return true
	case pll:
		// BusyBox ntpd sets no maximum error, so the kernel sets STA_UNSYNC again within a
		// second. Its only trace is the measured offset, which the kernel takes about a quarter
		// of an hour to remove. STA_PLL alone proves nothing: it stays on when the clock is set
		// by hand.
		return timex.Offset != 0
	default:
		// Without rtcsync, chrony leaves STA_UNSYNC set and gives the maximum error.
		return timex.Maxerror < unknownError
	}
}
