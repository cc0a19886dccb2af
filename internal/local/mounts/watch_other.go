//go:build !linux

package mounts

// Watcher watches nothing on this system.
type Watcher struct{}

// Watch never calls its argument.
func Watch(func()) *Watcher { return new(Watcher) }

// Add does nothing.
func (*Watcher) Add(string) {}

// Close does nothing.
func (*Watcher) Close() {}

func isMountPoint(string) bool { return true }
