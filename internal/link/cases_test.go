package link

import (
	"errors"
	"testing"
	"time"
)

func scenario(t *testing.T, script func(*simulation)) {
	t.Helper()
	t.Parallel()
	simulate(t, 1, script)
}

func TestFirstReadingHasTheParentsTime(t *testing.T) {
	scenario(t, func(w *simulation) {
		w.radioChild(3).clockless = true
		w.drain(time.Minute) // The parent checks the times.
	})
}

func TestBusyChildAsksForTheTime(t *testing.T) {
	scenario(t, func(w *simulation) {
		w.parent.clockless = true
		c := w.radioChild(0)
		c.clockless = true
		w.run(time.Second)
		w.parent.clockless = false
		for range 10 {
			c.link.Trace(Trace{})
			c.pump()
			w.run(5 * time.Second)
		}
		if c.clockless {
			t.Error("the child has no time")
		}
	})
}

func TestRunsAreNotForgottenOverManySessions(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(0)
		for range 3 * rememberedRuns {
			c.crash()
			c.start()
			c.store(1)
		}
		c.brokenUntil = time.Now().Add(10 * time.Minute)
		for range 8 {
			w.run(time.Minute)
			c.disconnect()
			c.pump()
		}
		c.crash()
		c.start()
		w.drain(10 * time.Minute) // The parent checks for repeats.
	})
}

func TestTooLargeReadingsCostNoMessages(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(0)
		for range 100 {
			c.measure(layoutOf(1, 300), false)
		}
		c.store(1)
		w.drain(time.Minute)
		if w.seen["too large"] != 100 || w.traffic.up > 5*radioPacket {
			t.Errorf("%d too large, %d bytes", w.seen["too large"], w.traffic.up)
		}
	})
}

func TestCloneReportEnds(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(10)
		w.drain(time.Minute)
		twin := c.clone()
		w.run(3 * idlePoll)
		for _, gone := range []*childNode{c, twin} {
			if status := w.parent.link.Children(time.Now()); len(status) != 2 || !status[0].Cloned {
				t.Fatalf("with a clone: %+v", status)
			}
			gone.crash()
			w.run(cloneTimeout + 2*idlePoll)
			if status := w.parent.link.Children(time.Now()); len(status) != 1 || status[0].Cloned {
				t.Fatalf("without %s: %+v", gone.name, status)
			}
			gone.start()
			w.run(3 * idlePoll)
		}
	})
}

func TestManyClonesTakeTurns(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(10)
		for range 3 * sessionsPerStream {
			c.clone().store(500)
		}
		w.drain(10 * time.Minute)
		if got, want := w.seen["delivered"], 10+3*sessionsPerStream*500; got != want || c.reported != 1 {
			t.Errorf("delivered %d of %d, with %d reports", got, want, c.reported)
		}
	})
}

func TestSlowMessageOfAnEarlierRunIsNoClone(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(0)
		w.run(time.Second)
		c.disconnect()
		c.pump()
		w.runUntil(time.Second, func() bool {
			_, welcomed := w.parent.link.halfOpen.Peek(c.port)
			return welcomed
		})
		w.impairment.delay = time.Minute
		w.runUntil(time.Second, c.link.Open)
		w.impairment.delay, c.closes = time.Millisecond, false
		c.crash()
		c.closes = true
		c.start()
		w.run(time.Second)
		c.crash()
		w.run(2 * time.Minute) // The parent checks reports of clones.
		if status := w.parent.link.Children(time.Now()); len(status) > 0 {
			t.Errorf("a dead run has a session: %+v", status)
		}
	})
}

func TestFullParentMakesRoomWhenAChildHasGone(t *testing.T) {
	scenario(t, func(w *simulation) {
		w.parent.maxChildren = 1
		first := w.radioChild(10)
		w.drain(time.Minute)
		second := w.radioChild(10)
		w.run(time.Minute)
		if w.parent.refused == 0 || second.lastErr == nil || errors.Is(second.lastErr, ErrNoAnswer) || w.seen["delivered"] != 10 {
			t.Fatalf("%d refusals, %d delivered: %v", w.parent.refused, w.seen["delivered"], second.lastErr)
		}
		first.crash()
		if !w.runUntil(sessionIdle+time.Minute, second.drained) {
			t.Error("the second child is still refused")
		}
	})
}

func TestUnlimitedRateHurriesTheCommit(t *testing.T) {
	scenario(t, func(w *simulation) {
		w.parent.interval = time.Hour
		w.parent.start()
		for range 30 {
			w.parent.budget.Spend(time.Now())
		}
		c := w.addChild(MinSize)
		c.start()
		c.store(3 * maxUnstored) // Two to a message.
		if !w.runUntil(time.Minute, func() bool {
			return c.link != nil && c.reader.Offset() == 3*maxUnstored &&
				len(c.link.out.queue) == 0
		}) {
			t.Fatalf("the child waits at %d", c.reader.Offset())
		}
		c.link.Finish()
		c.pump()
		w.drain(time.Second)
	})
}
