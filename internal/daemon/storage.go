package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/local/mounts"
	"github.com/tinyipfix/concentrator/internal/util/idle"
	"github.com/tinyipfix/concentrator/internal/util/problem"
)

const (
	// reactionDelay lets a command such as mv or rm -r finish before the node reacts.
	reactionDelay = 200 * time.Millisecond
	// The pause after a failure doubles, because each attempt may copy the backlog.
	firstStorageRetry = 2 * time.Second
	lastStorageRetry  = 10 * time.Minute
)

// storageWatcher keeps the node on whichever file is at buffer.path. It notices when the file
// is deleted, unmounted or replaced, and reports that as a problem.
type storageWatcher struct {
	node *Node
	// path and stateFile are as in the config, and cannot change.
	path, stateFile string
	wake            chan struct{}
	// successors gives Run a node that has opened the file that is now at the path.
	successors chan *Node
	misplaced  problem.Condition
}

func newStorageWatcher(n *Node, cfg *config.Config) *storageWatcher {
	s := &storageWatcher{
		node: n, path: cfg.Buffer.Path, stateFile: cfg.Buffer.StateFile,
		wake: make(chan struct{}, 1), successors: make(chan *Node), misplaced: problem.Condition{Subject: "buffer"},
	}
	n.problems.AddCheck(s.misplaced.Check)
	n.problems.AddCheck(s.driveProblems)
	return s
}

// signal asks run to check the paths. Each commit does so too, because not every system
// reports every change.
func (s *storageWatcher) signal() { idle.Wake(s.wake) }

func (s *storageWatcher) run(ctx context.Context) {
	watcher := mounts.Watch(s.signal)
	defer watcher.Close()
	retry := time.NewTimer(0)
	defer retry.Stop()
	var notBefore time.Time
	var failed buffer.Location
	pause := firstStorageRetry
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-retry.C:
		}
		if !idle.Sleep(ctx, reactionDelay) {
			return
		}
		watcher.Add(s.path)
		watcher.Add(s.node.admin.path)
		idle.Wake(s.node.admin.wake)

		location := s.node.ring.Location()
		if location != failed {
			notBefore, pause = time.Time{}, firstStorageRetry
		}
		if time.Now().Before(notBefore) {
			retry.Reset(time.Until(notBefore))
			continue
		}
		failed = buffer.AtPath
		if !s.follow(ctx, location) {
			failed = location
			notBefore = time.Now().Add(pause)
			retry.Reset(pause)
			pause = min(2*pause, lastStorageRetry)
		}
	}
}

// follow acts on where the buffer's file is, and reports false if that has failed.
func (s *storageWatcher) follow(ctx context.Context, location buffer.Location) bool {
	switch location {
	case buffer.AtPath:
		s.misplaced.Set("")
	case buffer.Unmounted:
		s.setMisplaced("its drive has been unmounted, and new readings wait in memory if the drive no longer answers; mount it again")
	case buffer.Missing:
		if err := s.node.ring.Recreate(); err != nil {
			s.setMisplaced(fmt.Sprintf("its file is no longer at %s and cannot be written there again (%v), "+
				"so a restart would lose the backlog; check the storage", s.path, err))
			return false
		}
		s.misplaced.Set("")
		s.warn("buffer file", "the file was deleted, moved or hidden by a mount, and has been written again with all that it held; "+
			"to delete or move it, stop the node first")
		s.signal() // The new file must be watched.
	case buffer.Replaced:
		next, err := s.node.openSuccessor()
		if err != nil {
			s.setMisplaced(fmt.Sprintf("another file has taken its place and cannot be used, "+
				"so a restart would lose the backlog: %v", err))
			return false
		}
		select {
		case s.successors <- next:
			<-ctx.Done()
		case <-ctx.Done():
			_ = next.close() // Nothing was committed.
		}
	}
	return true
}

func (s *storageWatcher) setMisplaced(text string) {
	if s.misplaced.Set(text) {
		s.node.log.Error().Str("buffer", s.path).Msg("the buffer: " + text)
	}
}

// warn logs something that has happened, and makes it a recent problem.
func (s *storageWatcher) warn(subject, text string) {
	s.node.log.Warn().Str("buffer", s.path).Msg(text)
	s.node.problems.Report(subject, text)
}

// expectFile warns if the buffer file is missing although the state file shows that the node
// has run before. Call it before opening the buffer.
func (s *storageWatcher) expectFile() {
	if isMissing(s.path) {
		s.warn("buffer file", "the file was missing at the start, so the node has begun a new one; "+
			"if the old one is on a drive, mount that, and the node sends the readings of both")
	}
}

// report logs an event of the ring. Each kind of event has its own subject, so that one does
// not replace another in the status.
func (s *storageWatcher) report(e buffer.Event) {
	s.node.log.Warn().Str("buffer", s.path).Uint64("readings", e.Readings).Msg(e.Message)
	switch {
	case e.Kind == buffer.Damaged:
		s.node.problems.Report("buffer", e.Message)
	case e.Kind == buffer.Discarded:
		s.node.problems.Report("buffer space", e.Message)
	case e.Kind == buffer.Shrunk && e.Readings > 0:
		s.node.problems.Report("buffer.max_size", e.Message+"; let the backlog drain before lowering it")
	}
}

// driveProblems reports a path whose drive is in fstab but is not mounted.
func (s *storageWatcher) driveProblems() []problem.Problem {
	var found problem.List
	if at := mounts.MissingMount(s.path); at != "" {
		found.Add("buffer.path", "the drive for "+at+" is not mounted, so any backlog on it waits; "+
			"connect and mount it, or remove it from fstab")
	} else if at := mounts.MissingMount(s.stateFile); at != "" {
		found.Add("buffer.state_file", "the drive for "+at+" is not mounted; keep the state file on the system's own flash")
	}
	return found
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func warnOfRAM(log zerolog.Logger, cfg *config.Config) {
	b := cfg.Buffer
	text := "the buffer is in RAM, so a power cut loses the readings that wait in it"
	if !b.TrustRAM {
		text += "; children keep theirs until they have gone on from here"
	}
	if !b.TrustRAM && len(cfg.Upstreams) == 0 {
		text += ", which takes an upstream or buffer.trust_ram"
	}
	if b.StateFile == "" {
		text += "; set buffer.state_file to a path on flash to keep the node's identity and the meters' templates"
	} else if _, inRAM := config.MaxSizeInRAM(b.StateFile); inRAM {
		text += "; buffer.state_file is in RAM too, so move it to flash"
	}
	log.Warn().Stringer("max_size", b.MaxSize).Msg(text)
	if room, _ := config.MaxSizeInRAM(b.Path); b.MaxSize > room {
		log.Warn().Stringer("max_size", b.MaxSize).Stringer("room", room).
			Msg("buffer.max_size is more than its filesystem or half the RAM, " +
				"so a long outage would fill them; lower it, or leave it out to get a size that fits")
	}
}
