//go:build linux && guest

package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// inGuest reports whether this process runs in the guest. If not, it runs the same
// test there, with the given options for test/guest/run, and takes on its result.
func inGuest(t *testing.T, options ...string) bool {
	t.Helper()
	if os.Getenv("CONCENTRATOR_TEST_GUEST") != "" {
		return true
	}
	dir := t.TempDir()
	for _, args := range [][]string{
		{"build", "-buildvcs=false", "-ldflags=-s", "-o", dir, "./cmd/concentrator"},
		{"test", "-c", "-tags=guest", "-ldflags=-s", "-o", dir, "./test/integration"},
	} {
		build := exec.Command("go", args...)
		build.Dir, build.Env = repository, append(os.Environ(), "CGO_ENABLED=0", "GOARCH=amd64")
		if out, err := build.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", build, err, out)
		}
	}
	cmd := exec.CommandContext(t.Context(), filepath.Join(repository, "test/guest/run"), append(options,
		"-f", filepath.Join(dir, "concentrator"), "-f", filepath.Join(dir, "integration.test"),
		"sh", "-c", `mkdir -p /src/test/integration && cd /src/test/integration && exec env "$@"`, "sh",
		"CONCENTRATOR_TEST_GUEST=1", "CONCENTRATOR_TEST_PROGRAM=/bin/concentrator",
		"integration.test", "-test.v", "-test.run", "^"+t.Name()+"$")...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	out, err := cmd.CombinedOutput()
	if t.Logf("the guest said:\n%s", out); err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()+" ") {
		t.Fatalf("the test failed in the guest: %v", err)
	}
	return false
}

func TestSCTPInGuest(t *testing.T) {
	if !inGuest(t, "-m", "sctp") {
		return
	}
	for name, test := range map[string]func(*testing.T, streamKind){
		"listening":         cutAndJoin,
		"idle time":         endIdle,
		"plain":             restartCollector,
		"stalled collector": func(t *testing.T, k streamKind) { stallCollector(t, k, 4000) },
		"acknowledged":      acknowledgeOverStream,
		"IPv6":              acknowledgeOverIPv6,
	} {
		t.Run(name, func(t *testing.T) { test(t, newStreamKind(t, "sctp")) })
	}
}

func acknowledgeOverIPv6(t *testing.T, k streamKind) {
	parent := startNode(t, "%s", k.listening("[::1]:0", "")+quickBuffer+toJSONFile)
	child := startNode(t, "%s", onLoopback+quickBuffer+k.sending(parent.addr(0), "delivery: acknowledged"))
	newMeter(t).sendNumbered(child, 100)
	parent.expectNumbered(100)
	parent.stop()
	child.await("a refusal", func(s status) bool { return strings.Contains(s.Upstreams[0].Error, "nothing listens there") })
}
