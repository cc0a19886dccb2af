package link

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"
)

// deliver returns once so many more readings are confirmed.
func (c *childNode) deliver(n int) {
	c.w.t.Helper()
	c.store(n)
	c.w.drain(10 * time.Minute)
}

func (c *childNode) expectRollbacks(want ...Rollback) {
	c.w.t.Helper()
	if !slices.Equal(c.rollbacks, want) {
		c.w.t.Errorf("the child reports %+v, want %+v", c.rollbacks, want)
	}
}

func TestNoteOfOnlyAMarkStillFindsARollback(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(0)
		c.deliver(10)
		backup := w.parent.backUp()
		c.deliver(20)
		note := binary.BigEndian.AppendUint16(nil, uint16(w.parent.ring.Identity()))
		w.must(c.cursor.Confirm(0, binary.BigEndian.AppendUint64(note, 0)))
		c.commit(false)
		c.crash()
		w.parent.restore(backup)
		w.parent.start()
		c.start()
		c.deliver(1)
		c.expectRollbacks(Rollback{Resent: 20})
	})
}

func TestExpiredReadingsAreNotTakenForARollback(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(0)
		c.maxAge = time.Minute
		c.deliver(10)
		w.parent.crash()
		c.disconnect()
		c.store(20)
		w.run(2 * c.maxAge)
		w.parent.start()
		w.drain(time.Minute)
		c.disconnect()
		c.deliver(1)
		c.expectRollbacks()
	})
}

func TestParentThatWasRestoredDuringAFailoverGetsItsReadingsAgain(t *testing.T) {
	scenario(t, func(w *simulation) {
		c, second := w.radioChild(0), w.addParent()
		second.start()
		c.parents = append(c.parents, second)
		c.deliver(10)
		backup := w.parent.backUp()
		c.deliver(20)
		w.parent.restore(backup)
		c.deliver(5)
		w.parent.start()
		c.failOver()
		c.deliver(1)
		c.expectRollbacks(Rollback{Resent: 25})
	})
}

func TestParentRestoredOnAnotherHostGetsItsReadingsAgain(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(0)
		c.deliver(10)
		backup := w.parent.backUp()
		c.deliver(20)
		w.parent.restore(backup)
		w.parent.host = "replacement"
		w.parent.start()
		c.deliver(1)
		c.expectRollbacks(Rollback{Resent: 20})
	})
}

func TestChildUnderAnotherIdentityFindsNoRollback(t *testing.T) {
	scenario(t, func(w *simulation) {
		c := w.radioChild(0)
		for _, identity := range []string{"old", "new", "old"} {
			c.disconnect()
			c.identity = identity
			c.deliver(10)
		}
		c.expectRollbacks()
	})
}

func TestForgottenStreamIsNoRollback(t *testing.T) {
	scenario(t, func(w *simulation) {
		w.parent.maxChildren = 1
		first := w.radioChild(0)
		first.closes = true
		first.deliver(10)
		first.commit(false)
		first.crash()
		second := w.radioChild(10)
		second.closes = true
		w.runUntil(time.Minute, second.drained)
		second.crash()
		first.start()
		first.store(1)
		if !w.runUntil(time.Minute, first.drained) {
			t.Error("the first child does not come back")
		}
		first.expectRollbacks()
	})
}

func TestPathThatDropsLargeMessagesEndsTheSession(t *testing.T) {
	scenario(t, func(w *simulation) {
		w.impairment.largest = detailedSize
		c := w.radioChild(100)
		if !w.runUntil(2*time.Minute, func() bool { return errors.Is(c.lastErr, ErrBlocked) }) {
			t.Errorf("the last session ended with: %v", c.lastErr)
		}
	})
}

func TestAlternativeAddresses(t *testing.T) {
	t.Parallel()
	one, two, six := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("2001:db8::1")
	here := Target{URL: "hub", Addr: one, URLs: []string{"hub", "spare"}, Addrs: []netip.Addr{one, two, six}}
	for name, c := range map[string]struct {
		earlier Target
		want    bool
	}{
		"the same":                     {here, false},
		"the fallback":                 {Target{URL: "spare", Addr: one}, true},
		"a URL that is no longer used": {Target{URL: "old", Addr: two}, false},
		"the name's second address":    {Target{URL: "hub", Addr: two}, true},
		"the name's IPv6 address":      {Target{URL: "hub", Addr: six}, false},
		"the name's former address":    {Target{URL: "hub", Addr: netip.MustParseAddr("192.0.2.3")}, false},
	} {
		if got := here.isAlternative(c.earlier.address()); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
