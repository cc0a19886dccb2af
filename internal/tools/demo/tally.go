package demo

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"sync"
)

// Counts compares what the meters have sent with what the top node has put out.
type Counts struct {
	// Arrived counts each reading once, and Twice counts its duplicates. Wrong counts the lines
	// that match no sent reading, or that have no time.
	Sent, Arrived, Twice, Wrong int
	// In is the meters' datagrams, templates included.
	In Traffic
}

// Missing counts the readings that have not arrived.
func (c Counts) Missing() int { return c.Sent - c.Arrived }

// Check returns an error unless every reading has arrived exactly once.
func (c Counts) Check() error {
	switch {
	case c.Sent == 0:
		return errors.New("the meters sent no reading")
	case c.Missing() > 0 || c.Twice > 0 || c.Wrong > 0:
		return fmt.Errorf("of %d readings, %d went missing, %d came twice and %d came wrong", c.Sent, c.Missing(), c.Twice, c.Wrong)
	}
	return nil
}

// tally reads the top node's JSON lines. It relies on no node's own counters.
type tally struct {
	mu     sync.Mutex
	counts Counts
	meters [meterCount]struct {
		sent int
		// id is what the mesh calls the meter, and seen has a bit for each reading.
		id   uint32
		seen big.Int
	}
}

// sending records a datagram before it is sent. Meters are numbered from 0.
func (t *tally) sending(meter, size, readings int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.meters[meter].sent += readings
	t.counts.Sent += readings
	t.counts.In.Packets++
	t.counts.In.Bytes += size
}

// Write takes whole lines, as an upstream writes them.
func (t *tally) Write(lines []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for line := range bytes.Lines(lines) {
		t.takeLocked(line)
	}
	return len(lines), nil
}

func (t *tally) takeLocked(line []byte) {
	var r struct {
		Time   string `json:"time"`
		Meter  uint32 `json:"meter"`
		Values struct {
			Meter  int `json:"meter_number"`
			Number int `json:"reading_number"`
		} `json:"values"`
	}
	if json.Unmarshal(line, &r) != nil || r.Values.Meter < 1 || r.Values.Meter > meterCount {
		t.counts.Wrong++
		return
	}
	m, number := &t.meters[r.Values.Meter-1], r.Values.Number
	switch {
	case number < 1 || number > m.sent || r.Time == "" || m.id != 0 && m.id != r.Meter:
		t.counts.Wrong++
	case m.seen.Bit(number) == 1:
		t.counts.Twice++
	default:
		m.id = r.Meter
		m.seen.SetBit(&m.seen, number, 1)
		t.counts.Arrived++
	}
}

func (t *tally) snapshot() Counts {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.counts
}
