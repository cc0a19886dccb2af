package buffer

import "testing"

func TestMovedBacklogGoesToTheCursorsOfTheSameNames(t *testing.T) {
	t.Parallel()
	from, to := newTestRing(t, Options{MaxSize: MiB}), newTestRing(t, Options{MaxSize: MiB})
	live, dead := from.cursor("live"), from.cursor("dead")
	for _, name := range []string{"other", "dead", "live"} { // The slots differ.
		to.cursor(name)
	}
	to.store(7)
	for range 4 { // One commit cannot hold all of these.
		from.store(5000)
	}
	drain(t, live)
	from.store(100)
	from.Stage(func(b *Batch) { check(t, b.Append(from.next(), Route{Skip: dead.Audience()})) })
	from.stage(10)

	moved, err := from.MoveBacklog(to.Ring, func() error { return to.Commit(nil) })
	if err != nil || moved != 20_111 {
		t.Fatalf("moved %d readings: %v", moved, err)
	}
	to.reopen()
	for name, want := range map[string]uint64{"other": 7, "dead": 7 + 20_110, "live": 7 + 111} {
		if got := drain(t, to.cursor(name)); got != want {
			t.Errorf("%s gets %d readings, want %d", name, got, want)
		}
	}
}
