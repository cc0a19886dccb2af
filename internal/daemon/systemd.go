package daemon

import (
	"context"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/task"
)

// supervisor speaks systemd's notification protocol, sd_notify(3). Outside systemd
// it does nothing.
type supervisor struct {
	socket   string
	watchdog time.Duration
}

// newSupervisor takes the variables out of the environment, so that the commands
// of sensors and probes cannot speak for the node.
func newSupervisor() supervisor {
	s := supervisor{socket: os.Getenv("NOTIFY_SOCKET")}
	if pid := os.Getenv("WATCHDOG_PID"); pid == "" || pid == strconv.Itoa(os.Getpid()) {
		microseconds, _ := strconv.ParseInt(os.Getenv("WATCHDOG_USEC"), 10, 64) // Unset means no watchdog.
		s.watchdog = time.Duration(microseconds) * time.Microsecond
	}
	for _, name := range []string{"NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC"} {
		_ = os.Unsetenv(name) // It fails for no valid name.
	}
	return s
}

// notify ignores errors: the supervisor acts on what it does not hear.
func (s supervisor) notify(state string) {
	if s.socket == "" {
		return
	}
	if conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: s.socket, Net: "unixgram"}); err == nil {
		_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
		_, _ = conn.Write([]byte(state))
		_ = conn.Close()
	}
}

// extendStart keeps the supervisor from killing, again and again, a start that
// has a large buffer to repair.
func (s supervisor) extendStart() (stop func()) {
	return task.Start(func(ctx context.Context) {
		every(ctx, 20*time.Second, func() { s.notify("EXTEND_TIMEOUT_USEC=60000000") })
	}).Stop
}

// watch feeds the watchdog for as long as alive returns.
func (s supervisor) watch(ctx context.Context, alive func()) {
	if s.watchdog > 0 {
		every(ctx, s.watchdog/3, func() {
			alive()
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
