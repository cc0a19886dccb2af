// Package idle lets a goroutine rest, and lets another wake it.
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

// Wake signals a channel that has room for one, and never blocks: a signal that
// is already waiting there stands for this one too.
func Wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
