package buffer

import "testing"

func TestFindLeavesTheCursorWhereItIs(t *testing.T) {
	t.Parallel()
	r := newTestRing(t, Options{MaxSize: MinSize})
	c := r.cursor("a")
	for range 10 {
		r.store(1000)
		drain(t, c)
	}
	r.store(10)
	before := c.Stats()
	for _, offset := range []Offset{9999, 10_000, 10_009} {
		e, found, err := c.Find(offset)
		if err != nil || !found || e.Offset != offset || e.Run != r.Run() {
			t.Errorf("at %d it finds %+v, %t, %v", offset, e, found, err)
		}
	}
	_, found, err := c.Find(10_010)
	if err != nil || found {
		t.Errorf("past the end it finds %t, %v", found, err)
	}
	oldest, _, err := c.Find(0)
	check(t, err)
	if c.Stats() != before {
		t.Errorf("the cursor went from %+v to %+v", before, c.Stats())
	}
	_, err = c.Rewind(0)
	check(t, err)
	if oldest.Offset == 0 || oldest.Offset != c.Stats().Confirmed {
		t.Errorf("the oldest reading is at %d, and a rewind goes to %d", oldest.Offset, c.Stats().Confirmed)
	}
}
