package mounts

import (
	"errors"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Watcher watches mounts and files. It blocks in the kernel, so it causes no wake-ups
// while nothing changes. Anything that the kernel refuses to watch is ignored.
type Watcher struct {
	// Each descriptor is -1 if it could not be opened, and poll(2) then ignores it.
	mountTable, inotify, stop int
	done                      chan struct{}
}

// Watch calls changed after each mount and unmount, and when a file given to Add is
// deleted, moved or replaced.
func Watch(changed func()) *Watcher {
	w := &Watcher{done: make(chan struct{})}
	w.mountTable, _ = unix.Open("/proc/self/mounts", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	w.inotify, _ = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	w.stop, _ = unix.Eventfd(0, unix.EFD_CLOEXEC)
	go w.run(changed)
	return w
}

// Add watches the file that the path refers to now, and its folder.
func (w *Watcher) Add(path string) {
	// Deleting a file that is open shows only as a change of its link count.
	_, _ = unix.InotifyAddWatch(w.inotify, path, unix.IN_ATTRIB|unix.IN_MOVE_SELF)
	_, _ = unix.InotifyAddWatch(w.inotify, filepath.Dir(path), unix.IN_MOVE_SELF)
}

func (w *Watcher) run(changed func()) {
	defer close(w.done)
	waits := []unix.PollFd{
		{Fd: int32(w.stop), Events: unix.POLLIN},
		{Fd: int32(w.inotify), Events: unix.POLLIN},
		{Fd: int32(w.mountTable), Events: unix.POLLPRI},
	}
	var events [1024]byte
	for w.stop >= 0 {
		_, err := unix.Poll(waits, -1)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil || waits[0].Revents != 0 {
			return
		}
		_, _ = unix.Read(w.inotify, events[:]) // Which file it was does not matter.
		changed()
	}
}

// Close ends the watch.
func (w *Watcher) Close() {
	_, _ = unix.Write(w.stop, []byte{7: 1}) // It fails only if run has ended already.
	<-w.done
	for _, fd := range []int{w.mountTable, w.inotify, w.stop} {
		_ = unix.Close(fd) // Nothing was written that matters.
	}
}

func isMountPoint(dir string) bool {
	var own, parent unix.Stat_t
	err := errors.Join(unix.Stat(dir, &own), unix.Stat(dir+"/..", &parent))
	if err != nil {
		return !errors.Is(err, unix.ENOENT) // In doubt, nothing is reported.
	}
	return own.Dev != parent.Dev
}
