//go:build linux

// Package integration tests the built binary from outside, through its command
// line, files and sockets. It imports none of the product's code.
//
// The harness_*_test.go files hold the helpers. Under "go test -race" the binary
// is built with the race detector too.
package integration

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const (
	repository = "../.."
	// patience bounds every wait. Only a failing test spends it.
	patience = time.Minute
)

// program is the path of the built binary.
var program string

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	err := flag.Set("test.parallel", "8")
	flag.Parse()
	if err = errors.Join(err, buildAndRun(m)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun(m *testing.M) error {
	// A machine without Go is given the binary.
	if program = os.Getenv("CONCENTRATOR_TEST_PROGRAM"); program != "" {
		m.Run()
		return nil
	}
	dir, err := os.MkdirTemp("", "concentrator-test-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	program = filepath.Join(dir, "concentrator")
	build := exec.Command("go", "build", "-buildvcs=false", fmt.Sprint("-race=", raceDetector()), "-o", program, "./cmd/concentrator")
	if build.Dir = repository; !raceDetector() {
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
	}
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building the binary: %w\n%s", err, out)
	}
	m.Run()
	return nil
}

func raceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// dependOnSources lists the repository. "go test" watches the folders that a test
// reads, and would otherwise repeat a cached result after the product changed.
var dependOnSources = sync.OnceValue(func() error {
	return filepath.WalkDir(repository, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != repository && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		return err
	})
})

// command prepares a run of the binary that cannot outlive the tests.
func command(ctx context.Context, t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	must(t, dependOnSources())
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// outcome is how a command ended.
type outcome struct {
	stdout, stderr string
	code           int
}

// cli runs the binary to its end, in a namespace unless that is nil.
func cli(t testing.TB, ns *namespace, args ...string) outcome {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := command(ctx, t, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := ns.do(cmd.Run); err != nil && cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// poll reports whether the condition came true in time.
func poll(condition func() bool) bool {
	deadline := time.Now().Add(patience)
	for pause := 2 * time.Millisecond; !condition(); pause = min(2*pause, 100*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	if !poll(condition) {
		t.Fatalf("waited in vain for %s", what)
	}
}

// now is the time as readings carry it.
func now() uint32 { return uint32(time.Now().Unix()) }

// awaitNextSecond makes later times differ from earlier ones. It returns the
// latest of the earlier.
func awaitNextSecond(t testing.TB) uint32 {
	t.Helper()
	last := now()
	eventually(t, "the next second", func() bool { return now() > last })
	return last
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

// equalLists reports the first difference only, as the lists are long.
func equalLists[T comparable](t testing.TB, what string, got, want []T) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Errorf("%s: item %d of %d is %+v, want %+v of %d", what, i, len(got), got[i], want[i], len(want))
			return
		}
	}
	equal(t, what+": length", len(got), len(want))
}
