// Package idle has helpers for goroutines that wait: a sleep that can be cancelled, and
// a wake-up signal that never blocks.
package idle

import (
	"context"
	"time"
)

// Sleep waits for d. It reports false if the context ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// Wake signals a channel of capacity 1 without blocking. If a signal is already pending,
// it does nothing.
func Wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
