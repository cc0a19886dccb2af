package aggregate_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/reading"
)

// boundInSteps is the bound that docs/reference/summaries.md states. The total ends within so
// many of the meter's largest true steps of the truth, and as many more for each
// reset. On the way it may be ahead by that number once more.
const boundInSteps = 128

// message is a reading on its way, with the truth about it.
type message struct {
	value, consumed int64
	number          int
	unix            uint32
	afterRestart    bool
}

// simulatedMeter makes random consumption, and every fault in reporting it.
type simulatedMeter struct {
	*rand.Rand
	span, largestStep  int64
	register, consumed int64
	resets             int64
	restarted          bool
	sent               []message
	made               int
}

// send sends so many readings. If show is not nil, it gives the values.
func (m *simulatedMeter) send(count int, show func() int64) {
	for range count {
		step := 1 + m.Int64N(m.largestStep)
		m.sendAfter(step, show)
	}
}

func (m *simulatedMeter) sendAfter(step int64, show func() int64) {
	m.register, m.consumed, m.made = (m.register+step)%m.span, m.consumed+step, m.made+1
	next := message{m.register, m.consumed, m.made, noon + 60*uint32(m.made), m.restarted}
	if show != nil {
		next.value = (show()%m.span + m.span) % m.span
	}
	m.sent, m.restarted = append(m.sent, next), false
}

func (m *simulatedMeter) sendBadRun(nearToo bool) {
	constant := m.Int64N(m.span)
	kinds := []func() int64{
		func() int64 { return 0 },
		func() int64 { return m.span - 1 },
		func() int64 { return constant },
		func() int64 { return m.Int64N(m.span) },
		func() int64 { return m.Int64N(m.register + 1) },
		func() int64 { return m.register ^ 1<<m.IntN(31) },
	}
	if !nearToo {
		kinds = kinds[:5]
	}
	m.send(1+m.IntN(3), kinds[m.IntN(len(kinds))])
}

// run puts five good readings before the first fault, and four before each later one.
func (m *simulatedMeter) run() {
	if m.IntN(2) == 0 {
		m.sendBadRun(false)
	}
	m.send(1, nil)
	for range 25 {
		m.send(4+m.IntN(4), nil)
		last := len(m.sent) - 1
		switch m.IntN(9) {
		case 0: // A swap, or a message that is up to three places late.
			m.send(1+m.IntN(3), nil)
			late := m.sent[last]
			m.sent = append(slices.Delete(m.sent, last, last+1), late)
		case 1: // A repeat of up to three messages.
			from := last - m.IntN(3)
			m.sent = append(m.sent, m.sent[from:]...)
		case 2: // A dip.
			before := m.register
			m.send(1+m.IntN(3), func() int64 { return max(before-1-m.Int64N(m.largestStep), 0) })
		case 3, 4:
			m.sendBadRun(true)
		case 5: // A reset, which may come with a restart.
			m.register, m.restarted = 0, m.IntN(2) == 0
			m.resets++
		case 6: // A restart that keeps the register, though it may show 0 at first.
			m.restarted = true
			m.send(m.IntN(3), func() int64 { return 0 })
		case 7: // Lost messages.
			m.send(1+m.IntN(200), nil)
			m.sent = m.sent[:last+1]
		case 8: // No consumption.
			for range m.IntN(10) {
				m.sendAfter(0, nil)
			}
		}
	}
	m.send(boundInSteps, nil)
}

func TestIncreaseStaysNearTheTrueConsumption(t *testing.T) {
	t.Parallel()
	for _, place := range []string{"first node", "parent", "parent with the meter's times"} {
		t.Run(place, func(t *testing.T) {
			t.Parallel()
			var judged aggregate.CounterStats
			for seed := range uint64(150) {
				simulateIncrease(t, place, seed, &judged)
			}
			if judged.Bad == 0 || judged.Dips == 0 || judged.Resets == 0 || judged.Wraps == 0 || judged.NewLevels == 0 {
				t.Errorf("some faults never occurred: %+v", judged)
			}
		})
	}
}

func simulateIncrease(t *testing.T, place string, seed uint64, judged *aggregate.CounterStats) {
	t.Helper()
	m := &simulatedMeter{Rand: rand.New(rand.NewPCG(seed, 0)), span: math.MaxUint32 + 1}
	m.largestStep = []int64{3, 10, 1000, 20_000}[m.IntN(4)]
	spec := aggregate.Spec{Fields: []string{"temperature"}, Functions: aggregate.Increase, Window: time.Minute}
	if m.IntN(3) == 0 {
		m.span, spec.WrapsAt = 1e9, 1e9
	}
	m.register = []int64{5_000_000, m.Int64N(m.span), m.span - 1 - m.Int64N(50*m.largestStep)}[m.IntN(3)]
	m.run()

	h, layout := newHop(10, spec), layoutOf(own(101, 4))
	var total, truth int64
	newest := 0
	for i, next := range m.sent {
		h.pass(max(int(next.unix)-int(h.now.Unix), 0))
		r := reading.Reading{Meter: 1, Time: reading.Time{Unix: h.now.Unix}, Layout: layout, Value: binary.BigEndian.AppendUint32(nil, uint32(next.value))}
		sequence := aggregate.InSequence
		switch {
		case place == "parent with the meter's times":
			r.Time.Unix = next.unix
		case place == "parent":
		case next.number < newest:
			sequence = aggregate.Late
		case next.afterRestart:
			sequence = aggregate.AfterRestart
		}
		newest = max(newest, next.number)
		h.AddWithSequence(h.now, r, "", sequence)
		total += increaseIn(h.all())
		truth = max(truth, next.consumed-m.sent[0].consumed)
		if total-truth > boundInSteps*(m.resets+2)*m.largestStep {
			t.Errorf("seed %d, step %d: %d counted of %d after %s", seed, m.largestStep, total, truth, valuesOf(m.sent[max(i-15, 0):i+1]))
			return
		}
		if m.IntN(10) == 0 {
			c := h.Stats()[0].Increase
			judged.Bad, judged.Dips, judged.Resets = judged.Bad+c.Bad, judged.Dips+c.Dips, judged.Resets+c.Resets
			judged.Wraps, judged.NewLevels = judged.Wraps+c.Wraps, judged.NewLevels+c.NewLevels
			h.restart()
		}
	}
	if max(total-truth, truth-total) > boundInSteps*(m.resets+1)*m.largestStep {
		t.Errorf("seed %d, step %d: %d counted of %d, with %d resets", seed, m.largestStep, total, truth, m.resets)
	}
}

func valuesOf(messages []message) (text string) {
	for _, m := range messages {
		text += fmt.Sprint(" ", m.value)
	}
	return text
}

func increaseIn(summaries []reading.Reading) (total int64) {
	for _, r := range summaries {
		var s records.Summary
		s.Parse(reading.DefaultEnterprise, r)
		total += int64(s.Fields[0].Kind.Float(s.Fields[0].Values[records.Increase]))
	}
	return total
}
