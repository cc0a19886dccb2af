package forward

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// stuckDeliverer says that it is up, and sends nothing.
type stuckDeliverer struct {
	status *statusTracker
	began  []time.Time
	// fellBack says that a session was at another URL than the first.
	fellBack bool
}

func (c *stuckDeliverer) session(ctx context.Context, to target) error {
	c.began = append(c.began, time.Now())
	c.fellBack = c.fellBack || to.index > 0
	c.status.up(to)
	<-ctx.Done()
	return ctx.Err()
}

func TestAStalledUpstreamStartsNewSessionsEverLessOften(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := withBacklog(t, 10, Config{MaxDelay: time.Minute})
		u.failover, _ = newFailover(Config{URLs: []string{"udp://127.0.0.1:1", "udp://127.0.0.1:2"}}, nil)
		stuck := &stuckDeliverer{status: u.status}
		u.deliverer = stuck
		start := time.Now()
		ctx, stop := context.WithTimeout(t.Context(), 3*time.Hour)
		defer stop()
		u.Run(ctx)

		var minutes []int
		for _, at := range stuck.began {
			minutes = append(minutes, int(at.Sub(start).Minutes()))
		}
		if want := []int{0, 3, 9, 21, 45, 93, 153}; !slices.Equal(minutes, want) {
			t.Errorf("sessions began at minutes %v, want %v", minutes, want)
		}
		if stuck.fellBack {
			t.Error("it went to the fallback, although the first receiver may hold the readings")
		}
		if !u.Status().Stalled {
			t.Error("the status does not say that it has stalled")
		}
		if err := u.status.confirm(1, nil, 0); err != nil || u.Status().Stalled {
			t.Errorf("it is still stalled after a reading was delivered: %v", err)
		}
	})
}

func TestOnlyABacklogThatShouldMoveStalls(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		at     func(minute uint64) Status
		stalls bool
	}{
		"idle":            {func(uint64) Status { return Status{State: Up} }, false},
		"slow":            {func(m uint64) Status { return Status{State: Up, Backlog: 9, Delivered: m / 2} }, false},
		"expiring":        {func(m uint64) Status { return Status{State: Up, Backlog: 9, Expired: m} }, false},
		"down":            {func(uint64) Status { return Status{State: Down, Backlog: 9} }, false},
		"busy":            {func(uint64) Status { return Status{State: Up, Backlog: 9, Busy: true} }, false},
		"only evicting":   {func(m uint64) Status { return Status{State: Up, Backlog: 9, Evicted: m} }, true},
		"never connected": {func(uint64) Status { return Status{State: Connecting, Backlog: 9} }, true},
	} {
		detector, stalled := stallDetector{limit: 3 * time.Minute}, false
		for minute := range uint64(60) {
			stalled = detector.observe(time.Unix(60*int64(minute), 0), c.at(minute)) || stalled
		}
		if stalled != c.stalls {
			t.Errorf("%s: stalled is %v", name, stalled)
		}
	}
}
