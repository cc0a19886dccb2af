//go:build linux

package sensor

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/reading"
)

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for " + what)
		}
	}
}

func TestCommands(t *testing.T) {
	t.Parallel()
	for want, command := range map[string][]string{
		"0866":                           {"echo", " 21.5"},
		`prints "$HOME; 1"`:              {"echo", "$HOME; 1"},
		"prints nothing":                 {"true"},
		`exit status 3: "no \x1b[1mbus"`: {"sh", "-c", `echo 1; printf 'no \033[1mbus' >&2; exit 3`},
		"prints too much":                {"yes", "1"},
		"leaves a process running":       {"sh", "-c", "sleep 30 & echo 1"},
		"no such file":                   {filepath.Join(t.TempDir(), "absent")},
	} {
		expect(t, Config{Command: command}, want)
	}
	expect(t, Config{Command: []string{"sleep", "30"}, Timeout: 20 * time.Millisecond}, "no value within 20ms")
}

func TestStoppingKillsTheCommandsChildren(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "pid")
	s := newSensor(t, Config{Command: []string{"sh", "-c", `sleep 60 & echo $! > "$0"; wait`, file}, Every: time.Hour, Timeout: time.Hour})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.Run(ctx, func(*reading.Layout, []byte) { t.Error("a value") })
	}()
	var pid []byte
	eventually(t, "the child", func() bool { pid, _ = os.ReadFile(file); return len(pid) > 0 })
	cancel()
	<-done
	eventually(t, "the child's end", func() bool {
		stat, err := os.ReadFile("/proc/" + strings.TrimSpace(string(pid)) + "/stat")
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
	if status := s.Status(); status.Failures > 0 {
		t.Errorf("stopping counts as a failure: %+v", status)
	}
}

func TestFIFO(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "fifo")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	expect(t, Config{File: path}, "holds nothing")
	writer, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = writer.Close() }()
	expect(t, Config{File: path, Timeout: 20 * time.Millisecond}, "no value within")
	eventually(t, "the read's end", func() bool { _, reading := inFlight.Load(path); return !reading })
}

func TestDriverThatAnswersWithAnError(t *testing.T) {
	// Like a hwmon file with a dead chip, this opens and then fails with EIO.
	expect(t, Config{File: "/proc/self/mem"}, "the driver gives no value")
}
