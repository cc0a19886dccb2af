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

	// Packets to a host that vanishes while it is in the neighbour (ARP or NDP) cache are
	// lost without an error. Linux takes the entry to be reachable for up to
	// neighbourReachable. The next packet starts probes that take up to neighbourProbes,
	// and only a packet after those causes an error. The sum is the neighbour window.
	neighbourReachable = 45 * time.Second
	neighbourProbes    = 9 * time.Second

	// Sends within markStep share one mark, which bounds the length of the queue.
	markStep = 250 * time.Millisecond
)

// sendMark records that everything before an offset had been sent at some time.
type sendMark struct {
	at     time.Time
	before buffer.Offset
	// counted is how many readings the session had read by then.
	counted uint64
}

// settleQueue holds marks until enough time has passed without an error.
type settleQueue struct {
	settle time.Duration
	// neighbourCached says that the path may have a neighbour cache, so that a mark can
	// be confirmed only after the neighbour window.
	neighbourCached bool

	marks   []sendMark
	settled int // How many of the marks are older than settle.
	// stepStart is the time of the first send that was merged into the last mark.
	stepStart time.Time
	// recheckAt is when a mark that has settled has also had the time that a
	// failed neighbour lookup takes. It is zero unless settle is shorter than that.
	recheckAt time.Time
}

func (q *settleQueue) add(m sendMark) {
	if n := len(q.marks); n > q.settled && m.at.Sub(q.stepStart) < max(markStep, q.settle/64) {
		q.marks[n-1] = m
		return
	}
	q.marks = append(q.marks, m)
	q.stepStart = m.at
}

// due returns when advance next has a result, or the zero time.
func (q *settleQueue) due() time.Time { return earliest(q.settlesAt(), q.recheckAt) }

func (q *settleQueue) settlesAt() time.Time {
	if q.settled == len(q.marks) {
		return time.Time{}
	}
	return q.marks[q.settled].at.Add(q.settle)
}

// advance assumes that no error has come until now. It returns the latest mark that
// has settled, and the latest that can be confirmed.
// Each is zero if there is no new one.
func (q *settleQueue) advance(now time.Time) (settled, confirmable sendMark) {
	for q.settled < len(q.marks) && !now.Before(q.settlesAt()) {
		settled = q.marks[q.settled]
		q.settled++
	}
	i := q.settled - 1
	if q.neighbourCached {
		q.recheckAt = time.Time{}
		for ; i >= 0 && now.Sub(q.marks[i].at) < defaultSettle; i-- {
			q.recheckAt = q.marks[i].at.Add(defaultSettle)
		}
		i = q.before(q.before(i, neighbourProbes), neighbourReachable)
	}
	if i >= 0 {
		confirmable = q.marks[i]
		q.marks = slices.Delete(q.marks, 0, i+1)
		q.settled -= i + 1
	}
	return settled, confirmable
}

// before returns the index of the last mark at least d before the i-th.
func (q *settleQueue) before(i int, d time.Duration) int {
	for j := i; j >= 0; j-- {
		if q.marks[i].at.Sub(q.marks[j].at) >= d {
			return j
		}
	}
	return -1
}
