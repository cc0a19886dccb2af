package daemon

import (
	"context"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/task"
)

// systemdNotifier implements sd_notify(3). Outside systemd it does nothing.
type systemdNotifier struct {
	socket   string
	watchdog time.Duration
}

// newSystemdNotifier removes systemd's variables from the environment, so that commands run by
// sensors and probes cannot send notifications in the node's name.
func newSystemdNotifier() systemdNotifier {
	s := systemdNotifier{socket: os.Getenv("NOTIFY_SOCKET")}
	if pid := os.Getenv("WATCHDOG_PID"); pid == "" || pid == strconv.Itoa(os.Getpid()) {
		microseconds, _ := strconv.ParseInt(os.Getenv("WATCHDOG_USEC"), 10, 64) // Unset means no watchdog.
		s.watchdog = time.Duration(microseconds) * time.Microsecond
	}
	for _, name := range []string{"NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC"} {
		_ = os.Unsetenv(name) // It fails only for an invalid name.
	}
	return s
}

// notify ignores errors, because systemd has its own timeouts for a message that never comes.
func (s systemdNotifier) notify(state string) {
	if s.socket == "" {
		return
	}
	if conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: s.socket, Net: "unixgram"}); err == nil {
		_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
		_, _ = conn.Write([]byte(state))
		_ = conn.Close()
	}
}

// extendStart keeps extending systemd's start timeout until stop is called. Otherwise a node
// with a large buffer to repair would be killed at every start.
func (s systemdNotifier) extendStart() (stop func()) {
	return task.Start(func(ctx context.Context) {
		every(ctx, 20*time.Second, func() { s.notify("EXTEND_TIMEOUT_USEC=60000000") })
	}).Stop
}

// runWatchdog notifies the watchdog each time that ping returns, until the context ends.
func (s systemdNotifier) runWatchdog(ctx context.Context, ping func()) {
	if s.watchdog > 0 {
		every(ctx, s.watchdog/3, func() {
			ping()
			s.notify("WATCHDOG=1")
		})
	}
	<-ctx.Done()
	s.notify("STOPPING=1")
}

func every(ctx context.Context, interval time.Duration, f func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			f()
		}
	}
}
