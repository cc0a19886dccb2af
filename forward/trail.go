package forward

import (
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

const (
	// defaultSettle is above the 3 s after which Linux gives up on a neighbour
	// that does not answer. On loopback errors come at once.
	defaultSettle  = 4 * time.Second
	loopbackSettle = time.Second

	// A host that vanishes while its neighbour entry is fresh swallows packets
	// without an error. Linux trusts the entry for up to neighbourTrust; the next
	// packet starts probes that take up to neighbourProbes; and only a packet
	// after those draws an error.
	neighbourTrust  = 45 * time.Second
	neighbourProbes = 9 * time.Second

	// trailStep merges sends that are close together, which bounds the trail.
	trailStep = 250 * time.Millisecond
)

// footprint says that everything before an offset was sent by some time.
type footprint struct {
	at     time.Time
	before buffer.Offset
	// counted is how many readings the session had passed by then.
	counted uint64
}

// trail decides from the absence of errors what has arrived.
type trail struct {
	settle time.Duration
	// wary says that the path may have a neighbour cache.
	wary bool

	prints  []footprint
	settled int // How many of prints are older than settle.
	// stepStart is when the last footprint began to take in later sends.
	stepStart time.Time
	// recheckAt is when a footprint that has settled has also had the time that a
	// failed neighbour lookup takes. It is zero unless settle is shorter than that.
	recheckAt time.Time
}

func (t *trail) add(f footprint) {
	if n := len(t.prints); n > t.settled && f.at.Sub(t.stepStart) < max(trailStep, t.settle/64) {
		t.prints[n-1] = f
		return
	}
	t.prints, t.stepStart = append(t.prints, f), f.at
}

// due returns when advance has more to say, or the zero time.
func (t *trail) due() time.Time { return earliest(t.settlesAt(), t.recheckAt) }

func (t *trail) settlesAt() time.Time {
	if t.settled == len(t.prints) {
		return time.Time{}
	}
	return t.prints[t.settled].at.Add(t.settle)
}

// advance is told that no error has come until now. It returns the latest
// footprint that has probably arrived, and the latest that need never be sent
// again. Each is zero if there is no new one.
func (t *trail) advance(now time.Time) (likely, certain footprint) {
	for t.settled < len(t.prints) && !now.Before(t.settlesAt()) {
		likely = t.prints[t.settled]
		t.settled++
	}
	i := t.settled - 1
	if t.wary {
		t.recheckAt = time.Time{}
		for ; i >= 0 && now.Sub(t.prints[i].at) < defaultSettle; i-- {
			t.recheckAt = t.prints[i].at.Add(defaultSettle)
		}
		i = t.before(t.before(i, neighbourProbes), neighbourTrust)
	}
	if i >= 0 {
		certain = t.prints[i]
		t.prints, t.settled = slices.Delete(t.prints, 0, i+1), t.settled-i-1
	}
	return likely, certain
}

// before returns the index of the last footprint at least d before the i-th.
func (t *trail) before(i int, d time.Duration) int {
	for j := i; j >= 0; j-- {
		if t.prints[i].at.Sub(t.prints[j].at) >= d {
			return j
		}
	}
	return -1
}
