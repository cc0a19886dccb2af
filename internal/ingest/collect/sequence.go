package collect

import "github.com/tinyipfix/concentrator/tinyipfix"

// Loss is what sequence numbers tell about the path from the meters.
type Loss struct {
	// Missing counts the numbers that never came: messages, or records where a
	// sender counts those.
	Missing int64 `json:"missing"`
	// Reordered counts the messages that came after a later one.
	Reordered int64 `json:"reordered"`
	// Reboots counts the times that a sender started counting again.
	Reboots int64 `json:"reboots"`
	// Unknown counts the jumps that could be more than one of these.
	Unknown int64 `json:"unknown"`
}

func (l *Loss) add(other Loss, sign int64) {
	l.Missing += sign * other.Missing
	l.Reordered += sign * other.Reordered
	l.Reboots += sign * other.Reboots
	l.Unknown += sign * other.Unknown
}

// scheme is what a sender's sequence numbers count. Nothing on the wire says which scheme a
// sender uses, so all are tracked, and the one that has predicted the most numbers is
// reported.
type scheme uint8

const (
	dataMessages scheme = iota
	allMessages
	dataRecords
	numSchemes
)

const (
	// nearby is how many messages a gap across the wrap, or a late message, can
	// span. Further off, a number of 0 or 1 is a reboot.
	nearby = 16
	// reorderWindow is how far behind, in messages, a gap can still be filled.
	reorderWindow = 4 * nearby
	// far is a jump, in messages, that is unlikely to end near 0 by chance.
	far = 64 * nearby
	// maxGap is the longest jump of a 32-bit number that is taken for a loss.
	maxGap = 1 << 24
)

// sequence tracks the sequence numbers of one sender. The zero value is ready to use.
type sequence struct {
	trackers [numSchemes]tracker
	// repeats counts the data messages that had the number of the one before.
	repeats uint32
	last    uint32
	// size is that of the last sequence number, in bytes.
	size           uint8
	observed, seen bool
	afterTemplate  bool
	// restarted says that a template has shown a reboot, and no data has come since.
	restarted bool
}

// unknownRecords is the number of records in a message that lacks a template.
const unknownRecords = -1

// track records a message of any dialect.
func (s *sequence) track(d tinyipfix.Dialect, h tinyipfix.Header, isData bool, records int) {
	if d.IsCompressed() {
		s.observeCompressed(d, h.Compressed, isData, records)
	} else {
		s.observe(h, isData, records)
	}
}

// preview returns what tracking a data message would show, and changes nothing.
func (s *sequence) preview(d tinyipfix.Dialect, h tinyipfix.Header, records int) (late, restarted bool) {
	best := s.best(d)
	before := &s.trackers[best]
	if before.hits <= s.repeats || !d.IsCompressed() && uint32(h.Sequence) == before.next {
		return false, s.restarted
	}
	next := *s
	next.track(d, h, true, records)
	if next.repeats > s.repeats {
		return false, s.restarted // The same number again gives no order.
	}
	after := &next.trackers[best]
	return after.reordered > before.reordered || after.hasResync, s.restarted || after.reboots > before.reboots
}

// observe records a TinyIPFIX message with the given number of data records.
func (s *sequence) observe(h tinyipfix.Header, isData bool, records int) {
	size := uint8(1)
	if h.WideSequence {
		size = 2
	}
	m := s.note(uint32(h.Sequence), size, isData)
	s.trackers[allMessages].observe(m)
	if !isData {
		return
	}
	s.trackers[dataMessages].observe(m)
	m.step = uint32(max(records, 0))
	s.trackers[dataRecords].observe(m)
	if records == unknownRecords {
		s.trackers[dataRecords].started = false
	}
}

// observeCompressed is observe for Compressed IPFIX. There the size of the number says what it
// counts, so only the allMessages tracker is used.
func (s *sequence) observeCompressed(d tinyipfix.Dialect, h tinyipfix.CompressedHeader, isData bool, records int) {
	if d == tinyipfix.Vermont {
		h.SequenceSize = 0 // Its number stays 0 for tens of thousands of records.
	}
	m := s.note(h.Sequence, h.SequenceSize, isData)
	t := &s.trackers[allMessages]
	switch {
	case h.SequenceSize == 0, h.SequenceSize == 4 && !isData:
		return
	case h.SequenceSize < 4:
	case records == unknownRecords:
		t.started = false
		m.step = 0
	default:
		// The number includes this message's records, so subtract them.
		m.number, m.step = m.number-uint32(records), uint32(records)
	}
	t.observe(m)
}

// note updates the state that all schemes share, and returns an observation with a step of 1.
func (s *sequence) note(number uint32, size uint8, isData bool) observation {
	if size != s.size {
		for i := range s.trackers {
			s.trackers[i].started = false
		}
	}
	m := observation{number: number, mask: 1<<(8*size) - 1, step: 1, afterTemplate: s.afterTemplate}
	s.size = size
	s.observed = true
	s.afterTemplate = !isData
	if isData && size > 0 {
		if s.seen && number == s.last {
			s.repeats++
		}
		s.seen, s.last = true, number
	}
	return m
}

func (s *sequence) begun() bool { return s.observed }

// best returns the scheme that has predicted the most numbers.
func (s *sequence) best(d tinyipfix.Dialect) scheme {
	best := dataMessages
	switch d {
	case tinyipfix.Standard:
		best = dataRecords
	case tinyipfix.ESP32, tinyipfix.Compressed, tinyipfix.Vermont:
		best = allMessages
	}
	for i := range numSchemes {
		if s.trackers[i].hits > s.trackers[best].hits {
			best = i
		}
	}
	return best
}

// loss returns the counts of the best scheme, or false if none fits, as with firmware that
// always sends the same number.
func (s *sequence) loss(d tinyipfix.Dialect) (Loss, bool) {
	best := &s.trackers[s.best(d)]
	if best.hits <= s.repeats {
		return Loss{}, false
	}
	return Loss{int64(best.missing), int64(best.reordered), int64(best.reboots), int64(best.unknown)}, true
}

type observation struct {
	number, mask uint32
	// step is how far the message moves the counter.
	step          uint32
	afterTemplate bool
}

type gap struct{ start, length uint32 }

// tracker counts loss on the assumption that the sender uses one scheme.
type tracker struct {
	hits, missing, reordered, reboots, unknown uint32

	next    uint32
	started bool
	// resync is the number that would follow the last unexplained one. If it comes next, the
	// sender has moved its counter there.
	resync    uint32
	hasResync bool
	gaps      [4]gap // The oldest first.
}

func (t *tracker) observe(m observation) {
	ahead, behind := (m.number-t.next)&m.mask, (t.next-m.number)&m.mask
	unit := max(m.step, 1)
	initial, continues := m.number <= 1, t.hasResync && m.number == t.resync
	// The first messages after a reboot may be lost, so a long jump to a small number is a reboot
	// too. Only a number of more than one byte can jump that far.
	initial = initial || m.number <= nearby*unit && min(ahead, behind) > far*unit
	t.hasResync = false
	switch {
	case !t.started:
		t.started, t.gaps = true, [4]gap{}
	case ahead == 0:
		if m.step > 0 {
			t.hits++
		}
	case t.fill(m):
		return
	case continues:
		t.gaps = [4]gap{}
	case initial && ahead <= nearby*unit && ahead <= m.mask/2 && m.afterTemplate:
		t.unknown++ // A loss across the wrap, or a reboot just before it.
	case initial && (ahead > nearby*unit || ahead > m.mask/2):
		t.reboots++
		t.gaps = [4]gap{}
	case ahead <= min(m.mask/2, maxGap):
		t.missing += ahead
		t.remember(gap{t.next, ahead})
	case behind <= nearby*unit:
		t.unknown++
		t.resync, t.hasResync = (m.number+m.step)&m.mask, true
		return
	default:
		t.unknown++
		t.gaps = [4]gap{}
	}
	t.next = (m.number + m.step) & m.mask
	for i, g := range t.gaps {
		if g.length > 0 && (t.next-g.start-g.length)&m.mask > min(reorderWindow*unit, m.mask/4) {
			t.gaps[i] = gap{}
		}
	}
}

func (t *tracker) remember(g gap) {
	oldest := 0
	for i := range t.gaps {
		if t.gaps[i].length == 0 {
			oldest = i
		}
	}
	copy(t.gaps[oldest:], t.gaps[oldest+1:])
	t.gaps[len(t.gaps)-1] = g
}

// fill reports whether the message is one that was counted as missing, and then
// counts it as reordered instead.
func (t *tracker) fill(m observation) bool {
	for i, g := range t.gaps {
		if at := (m.number - g.start) & m.mask; at < g.length {
			taken := min(m.step, g.length-at)
			t.missing -= taken
			t.reordered++
			t.gaps[i].length = at
			if rest := g.length - at - taken; rest > 0 {
				t.remember(gap{(m.number + taken) & m.mask, rest})
			}
			return true
		}
	}
	return false
}
