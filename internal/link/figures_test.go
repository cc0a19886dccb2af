package link

import (
	"testing"
	"time"
)

// A radio link carries 102-byte packets, of which DTLS takes 29, at 4 KiB/s.
const (
	radioPacket   = 102
	radioOverhead = 29
	radioRate     = 4096
)

// radioChild starts a child with a backlog of 12-byte records.
func (w *simulation) radioChild(backlog int) *childNode {
	w.overhead, w.impairment.delay = radioOverhead, 100*time.Millisecond
	w.parent.start()
	c := w.addChild(radioPacket - radioOverhead)
	c.rate, c.maxDelay = radioRate, 30*time.Second
	c.start()
	c.store(backlog)
	return c
}

// store commits readings at once.
func (c *childNode) store(n int) {
	layout := layoutOf(0, 4)
	for range n {
		c.measure(layout, false)
	}
	c.commit(false)
}

// shareOfRate returns how much of its rate a child used up to its last reading.
func (c *childNode) shareOfRate(start time.Time) float64 {
	return float64(c.sentBytes) / c.lastData.Sub(start).Seconds() / radioRate
}

func TestFigureCleanLink(t *testing.T) {
	t.Parallel()
	simulate(t, 1, func(w *simulation) {
		// This takes long enough to spend the commits that the parent has saved up.
		const backlog = 100000
		c, start := w.radioChild(backlog), time.Now()
		w.drain(time.Hour)
		total := w.traffic.up + w.traffic.down
		control, commits := float64(total-w.traffic.data)/float64(total), w.parent.ring.Stats().Commits
		t.Logf("%d bytes in %s, %.2f%% control, %.1f%% of the rate, %d commits", total, time.Since(start), 100*control,
			100*c.shareOfRate(start), commits)
		if control > 0.05 || c.shareOfRate(start) < 0.99 || c.link.Resends() > 0 || w.seen["delivered"] != backlog {
			t.Errorf("want at most 5%% control, 99%% of the rate and no resends; %d resends, %d delivered", c.link.Resends(),
				w.seen["delivered"])
		}
		if budget := 30 + uint64(time.Since(start)/w.parent.interval); commits > budget+1 {
			t.Errorf("the budget is %d commits", budget)
		}
	})
}

func TestFigureLossyLink(t *testing.T) {
	t.Parallel()
	cost := func(seed uint64, loss float64) (bytes float64) {
		simulate(t, seed, func(w *simulation) {
			c, start := w.radioChild(20000), time.Now()
			w.impairment.loss = loss
			w.drain(time.Hour)
			bytes = float64(w.traffic.up)
			t.Logf("%.0f%% loss: %.0f bytes, %.0f%% of the rate, %d sessions", 100*loss, bytes, 100*c.shareOfRate(start), c.sessions)
		})
		return bytes
	}
	clean := cost(1, 0)
	for loss, limit := range map[float64]float64{0.2: 1.5, 0.5: 3} {
		for seed := range uint64(3) {
			if ratio := cost(seed, loss) / clean; ratio > limit {
				t.Errorf("that is %.2f times the bytes of a clean link, want at most %.1f", ratio, limit)
			}
		}
	}
}

func TestFigureSilentPathForThreeDays(t *testing.T) {
	t.Parallel()
	simulate(t, 1, func(w *simulation) {
		c := w.radioChild(0)
		minutes := func(n int) {
			for range n {
				c.store(5)
				w.run(time.Minute)
			}
		}
		minutes(10)
		w.impairment.loss = 1
		before := w.traffic.up
		minutes(3 * 24 * 60)
		t.Logf("%d bytes an hour while down", (w.traffic.up-before)/72)
		w.impairment.loss = 0
		w.drain(3 * time.Minute)
		if got, want := w.seen["delivered"], 5*(10+3*24*60); got != want {
			t.Errorf("delivered %d of %d", got, want)
		}
	})
}

func TestFigureTenChildren(t *testing.T) {
	t.Parallel()
	simulate(t, 1, func(w *simulation) {
		const day = 10 * 24 * 60 // Ten meters, once a minute.
		for range 10 {
			w.radioChild(day)
		}
		start := time.Now()
		w.drain(time.Hour)
		t.Logf("drained in %s", time.Since(start))
		for _, c := range w.children {
			share := c.shareOfRate(start)
			t.Logf("%s: %.1f%% of its rate", c.name, 100*share)
			if share < 0.99 {
				t.Error("want 99%")
			}
		}
		if got := w.seen["delivered"]; got != 10*day {
			t.Errorf("delivered %d of %d", got, 10*day)
		}
	})
}
