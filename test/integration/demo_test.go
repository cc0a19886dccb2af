//go:build linux

package integration

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// demoCommand prepares a demo that must leave its temporary folder empty.
func demoCommand(t *testing.T) *exec.Cmd {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	cmd, dir := command(ctx, t, "demo"), t.TempDir()
	cmd.Env = append(cmd.Env, "TMPDIR="+dir)
	t.Cleanup(func() {
		cancel()
		left, err := os.ReadDir(dir)
		must(t, err)
		equal(t, "files left behind", len(left), 0)
	})
	return cmd
}

func TestDemoDeliversEveryReadingOnceInFewerPackets(t *testing.T) {
	t.Parallel()
	raw, err := demoCommand(t).CombinedOutput()
	out := string(raw)
	if t.Log(out); err != nil {
		t.Fatal(err)
	}
	figure := func(name string) (value int) {
		_, rest, _ := strings.Cut(out, "\n  "+name+" ")
		_, err := fmt.Sscan(rest, &value)
		must(t, err)
		return value
	}
	sent := figure("readings sent")
	equal(t, "arrived", figure("arrived"), sent)
	equal(t, "missing", figure("missing"), 0)
	equal(t, "twice", figure("twice"), 0)
	if in, merged := figure("packets in"), figure("packets out"); sent < 1000 || in <= sent || merged == 0 || merged > in/5 {
		t.Errorf("%d readings came in %d packets and left in %d", sent, in, merged)
	}
	for _, text := range []string{"uplink is cut", "uplink is back", "hub is stopped", "hub off", "hub is started", "exactly once"} {
		equal(t, "mentions "+text, strings.Contains(out, text), true)
	}
	equal(t, "escape codes in a pipe", strings.Contains(out, "\x1b"), false)
}

func TestDemoCleansUpWhenItIsEndedEarly(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*exec.Cmd, io.Closer) error{
		"Ctrl-C":      func(cmd *exec.Cmd, _ io.Closer) error { return cmd.Process.Signal(syscall.SIGINT) },
		"closed pipe": func(_ *exec.Cmd, pipe io.Closer) error { return pipe.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cmd := demoCommand(t)
			pipe, err := cmd.StdoutPipe()
			must(t, err)
			must(t, cmd.Start())
			out := bufio.NewReader(pipe)
			_, err = out.ReadString('\n')
			must(t, err)
			must(t, end(cmd, pipe))
			rest, _ := io.ReadAll(out) // It fails on the closed pipe.
			must(t, cmd.Wait())
			equal(t, "gives a verdict", strings.Contains(string(rest), "exactly once"), false)
		})
	}
}
