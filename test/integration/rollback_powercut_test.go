//go:build linux && powercut

package integration

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/test/powercut"
)

var (
	cutSeed   = flag.Uint64("powercut.seed", 1, "chooses the moments of the cuts, and what survives them")
	cutBuffer = flag.String("powercut.buffer", "new/buffer.db", "the buffer's path on the empty disk")
	errLost   = errors.New("acknowledged readings are lost")
)

// site is a child, a parent whose power fails, and a top that gets the readings.
type site struct {
	t                  *testing.T
	random             *rand.Rand
	child, parent, top *node
	meter              *meter
	onward             *relay
	disk               *powercut.Disk
	unmount            func() error
	// acknowledged is how many readings the child has been told are stored.
	acknowledged int
	*cutCounts
}

type cutCounts struct {
	starting, beforeReady, loaded int
	// torn counts the cuts that kept some unsynced changes and lost others, and
	// onlyOnDisk the acknowledged readings that had not gone on at a cut.
	torn, onlyOnDisk int
}

func newSite(t *testing.T, disk *powercut.Disk, number int, counts *cutCounts) *site {
	t.Helper()
	s := &site{t: t, random: rand.New(rand.NewPCG(*cutSeed, uint64(number))), disk: disk, meter: newMeter(t), cutCounts: counts}
	s.top = startNode(t, "%s", onLoopback+quickBuffer+toJSONFile)
	s.onward = newRelay(t, s.top.addr(0), radio{})
	addr := unusedPort(t)
	s.parent = newNode(t, "listen: [{url: 'udp://%s'}]\nadmin: {socket: admin.sock}\n"+
		"buffer: {path: 'disk/%s', max_size: 1MiB, commit_interval: 20ms}\n%s", addr, *cutBuffer, toParent(s.onward, "rate: unlimited"))
	s.child = newNode(t, "%s", onLoopback+quickBuffer+toParent(addr, "rate: 32KiB/s"))
	must(t, os.Mkdir(s.parent.path("disk"), 0o700))
	s.mount()
	t.Cleanup(func() {
		if s.parent.cmd != nil {
			_ = s.parent.cmd.Process.Kill() // It may have ended.
			<-s.parent.exited
			s.parent.cmd = nil
		}
		must(t, s.unmount())
	})
	return s
}

func (s *site) mount() {
	var err error
	if s.unmount, err = s.disk.Mount(s.parent.path("disk")); err != nil {
		testenv.Missing(s.t, "it needs FUSE: "+err.Error())
	}
}

func (s *site) restorePower() {
	must(s.t, s.unmount())
	if unsynced, lost := s.disk.Restore(s.random); lost > 0 && lost < unsynced {
		s.torn++
	}
	s.mount()
}

// cutWhileStarting cuts the power at one of the parent's first operations, or
// soon after it is ready if it does not make so many.
func (s *site) cutWhileStarting(operation int) {
	const log = "starting.log"
	cmd, started, exited := command(s.t.Context(), s.t, s.parent.args...), make(chan struct{}), make(chan struct{})
	stderr, err := os.Create(s.parent.path(log))
	must(s.t, err)
	cmd.Stderr = stderr
	kill := func() { <-started; _ = cmd.Process.Kill() } // It may have ended.
	s.disk.CutAt(operation, kill)
	must(s.t, errors.Join(cmd.Start(), stderr.Close()))
	close(started)
	go func() { _ = cmd.Wait(); close(exited) }() // ProcessState says how it ended.
	eventually(s.t, "the parent to start", func() bool {
		select {
		case <-exited:
			return true
		default:
			return strings.Contains(s.parent.read(log), `"ready"`)
		}
	})
	kill()
	if <-exited; cmd.ProcessState.Exited() {
		s.t.Fatalf("the parent does not start:\n%s", s.parent.read(log))
	}
	if s.starting++; !strings.Contains(s.parent.read(log), `"ready"`) {
		s.beforeReady++
	}
	s.restorePower()
}

// cutUnderLoad cuts the power while the child is sending, and kills the child, so
// that it cannot make up for a loss.
func (s *site) cutUnderLoad() {
	// With the way on closed, what is acknowledged is nowhere but on the disk.
	s.onward.setCut(s.random.IntN(3) > 0)
	parent := s.parent.cmd.Process
	s.disk.CutAt(1+s.random.IntN(50), func() { _ = parent.Kill() }) // It may have ended.
	s.child.start()
	fed := 0
	for deadline := time.Now().Add(patience); !s.parent.hasExited(); {
		if s.child.awaitAccepted(fed).Upstreams[0].Backlog < 1000 {
			s.meter.sendNumbered(s.child, 1000)
			fed += 1000
		}
		select {
		case <-s.parent.exited:
		case <-time.After(300 * time.Millisecond):
		}
		if time.Now().After(deadline) {
			s.t.Fatal("the parent does not use its disk")
		}
	}
	if s.parent.cmd.ProcessState.Exited() {
		s.t.Fatal("the parent ended before the cut")
	}
	s.parent.cmd = nil
	s.acknowledged = max(s.acknowledged, s.meter.next-s.child.awaitAccepted(fed).Upstreams[0].Backlog)
	s.child.kill()
	s.loaded++
	s.onlyOnDisk += max(0, s.acknowledged-s.arrived())
	s.onward.setCut(false)
	s.restorePower()
}

func (s *site) arrived() int { return strings.Count(s.top.read(jsonFile), "\n") }

// resume starts the parent alone, and waits for all that it has acknowledged.
func (s *site) resume() error {
	s.parent.start()
	if s.arrived() < s.acknowledged {
		s.parent.awaitNoBacklog()
		s.top.awaitNoBacklog()
	}
	if arrived := s.arrived(); arrived < s.acknowledged {
		return fmt.Errorf("%w: %d of %d have arrived", errLost, arrived, s.acknowledged)
	}
	return nil
}

func TestPowerCutsLoseAndRepeatNothing(t *testing.T) {
	const sites, cutsUnderLoad = 10, 10
	var counts cutCounts
	for number := range sites {
		t.Run(fmt.Sprint(number), func(t *testing.T) {
			s := newSite(t, powercut.New(), number, &counts)
			// Some sites go straight on from making the buffer, so that its name is
			// still at risk at the first cut under load.
			for first := 1; first < 16 && number%3 > 0; first += 3 {
				s.cutWhileStarting(first + s.random.IntN(3))
			}
			must(t, s.resume())
			for range cutsUnderLoad {
				if s.cutUnderLoad(); s.random.IntN(5) == 0 {
					s.cutWhileStarting(1 + s.random.IntN(3))
				}
				must(t, s.resume())
				equalLists(t, "reports of damage", s.parent.logged("damaged"), nil)
			}
			s.child.start()
			s.child.awaitNoBacklog()
			s.parent.awaitNoBacklog()
			s.top.expectNumbered(s.meter.next)
		})
	}
	if t.Logf("%+v", counts); counts.loaded == sites*cutsUnderLoad && (counts.torn == 0 || counts.onlyOnDisk == 0) {
		t.Error("the cuts put nothing at risk")
	}
}

func TestPowerCutsShowUpADiskThatIgnoresSync(t *testing.T) {
	disk := powercut.New()
	disk.IgnoreSync = true
	s := newSite(t, disk, 0, new(cutCounts))
	err := s.resume()
	for err == nil && s.loaded < 50 {
		s.cutUnderLoad()
		err = s.resume()
	}
	if t.Logf("after %d cuts: %v", s.loaded, err); !errors.Is(err, errLost) {
		t.Error("no loss was noticed")
	}
}
