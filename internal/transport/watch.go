package transport

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/idle"
)

const (
	// The kernel announces some changes just before they take effect, so each is
	// signalled again after recheckAfter.
	recheckAfter = time.Second
	// eventPause lets a burst of events become one signal.
	eventPause = 50 * time.Millisecond
	// pollInterval is used where the system has no interface events.
	pollInterval = 5 * time.Second
)

// WatchInterfaces signals a channel whenever an interface or an address may have
// changed, and once at the start, until the context ends. The channel needs room
// for one signal.
func WatchInterfaces(ctx context.Context, changed chan<- struct{}) {
	events, err := openInterfaceEvents()
	if err != nil {
		idle.Wake(changed)
		for idle.Sleep(ctx, pollInterval) {
			idle.Wake(changed)
		}
		return
	}
	defer func() { _ = events.Close() }() // Nothing was written.
	defer context.AfterFunc(ctx, func() { _ = events.Close() })()
	// An event's content is not needed, and a short read discards it.
	var event [1]byte
	for ctx.Err() == nil {
		idle.Wake(changed)
		_, err := events.Read(event[:])
		if errors.Is(err, os.ErrDeadlineExceeded) {
			_ = events.SetReadDeadline(time.Time{}) // If it is closed, the read says so.
			continue
		}
		// Any other error means that events were lost, which is a change too.
		idle.Sleep(ctx, eventPause)
		discardEvents(events)
		_ = events.SetReadDeadline(time.Now().Add(recheckAfter)) // As above.
	}
}
