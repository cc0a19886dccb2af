package link

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
)

// bufferFamily is a buffer and its copies.
type bufferFamily struct {
	copied, everCloned bool
	runs, reported     int
}

// item is one reading and its fate. Its value starts with its ID.
type item struct {
	id, unix     uint32
	layout       *reading.Layout
	bufferFamily *bufferFamily
	run          buffer.Run

	skipped, committed, delivered bool
	evicted, expired, tooLarge    bool
}

// skippable reports whether a child may move on without sending the reading.
func (it *item) skippable() bool { return it.evicted || it.expired || it.tooLarge }

func (it *item) reading() reading.Reading {
	value := make([]byte, it.layout.Size())
	for i := range value {
		value[i] = byte(it.id*31) + byte(i)
	}
	binary.BigEndian.PutUint32(value, it.id)
	return reading.Reading{Meter: reading.MeterID(it.id*2654435761 | 1), Time: reading.Time{Unix: it.unix},
		Layout: it.layout, Value: value}
}

// layoutOf returns the nth layout with values of a size, at least 4.
func layoutOf(n, size int) *reading.Layout {
	key := reading.Key{Enterprise: reading.DefaultEnterprise, ID: reading.ElementID(100 + n)}
	l, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{{Key: key, Length: uint16(size)}})
	if err != nil {
		panic(err)
	}
	return l
}

// childNode drives a Child as an upstream does, and is its store and its clock.
type childNode struct {
	disk
	*bufferFamily
	recoveryCheck
	// parents holds the parent at each of the upstream's URLs, and current says
	// which one the next session tries.
	parents          []*parentNode
	current          int
	name, identity   string
	size             int
	maxDelay, maxAge time.Duration
	rate             int // Bytes per second, or 0.
	// keepsPort and closes say whether sessions share an address, and whether the
	// transport tells the parent of their end.
	keepsPort, closes bool
	// otherKeepsUp says whether the second cursor keeps up.
	otherKeepsUp bool
	// claimed, if set, is the stream and run of another child.
	claimed *hello
	// An unsynchronised child asks for the time; a clockless one has none yet.
	unsynchronised, clockless bool

	cursor, other *buffer.Cursor
	// log holds the readings for the parent by offset. The first committed are on
	// disk, and the first checked are accounted for.
	log                []*item
	committed, checked int
	lastRun            buffer.Run

	link    *Child
	reader  *buffer.Reader
	port    *port
	wake    alarm
	paid    time.Time
	backoff time.Duration
	dialAt  time.Time

	lastErr  error
	sessions int
	// lastData is when a reading was last sent for the first time.
	lastData  time.Time
	sentBytes int
}

// addChild returns a child that has yet to start.
func (w *simulation) addChild(size int) *childNode {
	c := &childNode{bufferFamily: new(bufferFamily), parents: []*parentNode{w.parent},
		name: fmt.Sprint("child-", len(w.children)), size: size, otherKeepsUp: true}
	c.disk = disk{w: w, path: w.newPath(), options: buffer.Options{MaxSize: 64 * buffer.MiB}, interval: 10 * time.Second,
		commit: c.commit}
	c.wake.ring = c.pump
	w.children = append(w.children, c)
	return c
}

func (c *childNode) start() {
	if c.ring != nil {
		return
	}
	c.open()
	var err error
	c.cursor, err = c.ring.Cursor("parent")
	c.w.must(err)
	c.other, err = c.ring.Cursor("other")
	c.w.must(err)
	c.w.must(c.ring.Commit(nil))
	c.restart()
	c.backoff, c.dialAt, c.current = 0, time.Time{}, 0
	c.wake.set(c.w, time.Now())
}

func (c *childNode) crash() {
	c.close()
	c.disconnect()
	c.log = c.log[:c.committed]
}

func (c *childNode) wipe() {
	c.crash()
	c.path, c.log, c.committed, c.checked = c.w.newPath(), nil, 0, 0
	c.bufferFamily, c.durable = new(bufferFamily), nil
}

// image is a copy of a child's buffer.
type image struct {
	path         string
	log          []*item
	bufferFamily *bufferFamily
	confirmedBy  []*incarnation
}

func (c *childNode) backUp() image {
	c.start() // A wiped node has no file until then.
	return image{c.w.copyFile(c.path), slices.Clone(c.log[:c.committed]), c.bufferFamily, c.durable}
}

func (c *childNode) restore(from image) {
	c.crash()
	c.path, c.log, c.committed, c.checked = c.w.copyFile(from.path), slices.Clone(from.log), len(from.log), 0
	c.bufferFamily, c.durable = from.bufferFamily, from.confirmedBy
	c.copied = true
}

func (c *childNode) clone() *childNode {
	twin := c.w.addChild(c.size)
	twin.identity, twin.options, twin.rate, twin.maxDelay = c.identity, c.options, c.rate, c.maxDelay
	twin.parents, twin.maxAge = c.parents, c.maxAge
	twin.restore(c.backUp())
	c.everCloned = true
	twin.start()
	return twin
}

// measure stages a reading. One that is skipped is not for the parent.
func (c *childNode) measure(layout *reading.Layout, skipped bool) {
	if c.ring == nil {
		return
	}
	if c.ring.Pending().Full && !time.Now().Before(c.brokenUntil) {
		c.commit(false)
	}
	w := c.w
	it := &item{id: uint32(len(w.items)), unix: uint32(time.Now().Unix()), layout: layout, bufferFamily: c.bufferFamily,
		run: c.ring.Run(), skipped: skipped}
	var route buffer.Route
	if skipped {
		route.Skip = c.cursor.Audience()
	}
	var err error
	c.ring.Stage(func(b *buffer.Batch) { err = b.Append(it.reading(), route) })
	if err != nil {
		return // The intake counts these.
	}
	w.items = append(w.items, it)
	if !skipped {
		c.log = append(c.log, it)
	}
	if c.lastRun != it.run {
		c.lastRun = it.run
		c.runs++
	}
	c.scheduleCommit()
}

func (c *childNode) commit(fails bool) {
	if fails {
		return
	}
	if c.otherKeepsUp {
		c.w.must(c.other.Confirm(1<<62, nil))
	}
	before := c.cursor.Stats()
	c.w.must(c.ring.Commit(nil))
	if evicted := c.cursor.Stats().Evicted - before.Evicted; evicted > 0 {
		c.findEvicted(before.Confirmed, int(evicted))
	}
	for _, it := range c.log[c.committed:] {
		it.committed = true
	}
	c.committed, c.durable = len(c.log), slices.Clone(c.confirmedBy)
	c.wake.set(c.w, time.Now())
}

// findEvicted marks the readings that are gone, which must be as many as counted.
func (c *childNode) findEvicted(from buffer.Offset, counted int) {
	r := c.cursor.NewReader()
	for e, ok := r.Next(); from < buffer.Offset(len(c.log)); e, ok = r.Next() {
		if !ok {
			e.Offset = r.Offset()
		}
		for ; from < e.Offset; from++ {
			if it := c.log[from]; !it.evicted {
				it.evicted = true
				counted--
			}
		}
		from++
	}
	if counted < 0 || counted > 0 && !c.copied { // A copy may have marked some.
		c.w.t.Fatalf("%s counts %d more readings as evicted than are gone", c.name, counted)
	}
	c.w.seen[fmt.Sprint("eviction ", c.options.Overflow)]++
}

func (c *childNode) drained() bool {
	return c.ring != nil && c.cursor.Stats().Confirmed == buffer.Offset(len(c.log))
}

// checkBefore fails unless the child may forget the readings before an offset.
func (c *childNode) checkBefore(offset buffer.Offset) {
	for ; c.checked < int(offset); c.checked++ {
		if it := c.log[c.checked]; !it.delivered && !it.skippable() {
			c.w.t.Fatalf("%s gives up reading %d at offset %d, which the parent has not stored", c.name, it.id, c.checked)
		}
	}
}

func (c *childNode) Next() (buffer.Entry, bool) {
	e, ok := c.reader.Next()
	for ok && c.maxAge > 0 && time.Since(time.Unix(int64(e.Time.Unix), 0)) > c.maxAge {
		c.log[e.Offset].expired = true
		c.w.seen["expired"]++
		e, ok = c.reader.Next()
	}
	if c.clockless {
		e.Time = reading.Time{}
	}
	return c.spoofRun(e), ok
}

// spoofRun gives an impostor's reading the run that it claims.
func (c *childNode) spoofRun(e buffer.Entry) buffer.Entry {
	if c.claimed != nil {
		e.Run = c.claimed.Instance
	}
	return e
}

func (c *childNode) Offset() buffer.Offset  { return c.reader.Offset() }
func (c *childNode) Durable() buffer.Offset { return c.cursor.Stats().Durable }

func (c *childNode) CommitEarly() {
	c.cursor.Hurry()
	c.w.seen["wait for own commit"]++
}

func (c *childNode) Confirm(before buffer.Offset, note []byte) {
	c.checkBefore(before)
	c.credit(before)
	if before > c.cursor.Stats().Confirmed {
		c.backoff = 0
	}
	c.w.must(c.cursor.Confirm(before, note))
}

func (c *childNode) TooLarge(e buffer.Entry) {
	if e.Layout.RecordSize() <= 253 {
		c.w.t.Fatalf("a record of %d bytes fits a set", e.Layout.RecordSize())
	}
	c.log[e.Offset].tooLarge = true
	c.w.seen["too large"]++
}

func (c *childNode) Known() (plausible, synchronised bool) {
	return !c.clockless, !c.clockless && !c.unsynchronised
}

func (c *childNode) SetParentTime(now time.Time, _ bool) {
	if off := time.Since(now).Abs(); off > time.Minute {
		c.w.t.Fatalf("the parent's time is off by %s", off)
	}
	c.clockless = false
}

func (c *childNode) dial() {
	parent := c.parents[c.current]
	if c.port == nil || !c.keepsPort || c.port.parent != parent {
		c.w.serial++
		c.port = &port{child: c, parent: parent, number: c.w.serial}
	}
	urls := []string{"first", "fallback"}[:len(c.parents)]
	cfg := ChildConfig{
		Name: c.name, Stream: c.cursor.Stream(), Instance: c.ring.Run(), Size: c.size, MaxDelay: c.maxDelay,
		Target: Target{URL: urls[c.current], URLs: urls}, Store: c, Clock: c, Random: c.w.random,
	}
	if c.claimed != nil {
		cfg.Stream = c.claimed.Stream
	}
	c.reader = c.cursor.NewReader()
	c.link = NewChild(cfg)
	c.link.Trace(Trace{Origin: 1})
	c.sessions++
}

func (c *childNode) disconnect() {
	if c.link != nil && c.closes && c.port.parent.link != nil {
		c.port.parent.link.Closed(c.port)
	}
	c.link = nil
}

// failOver ends the session, and goes on to the upstream's next URL.
func (c *childNode) failOver() {
	c.disconnect()
	c.current = (c.current + 1) % len(c.parents)
}

// pump sends what the child has and the rate allows.
func (c *childNode) pump() {
	if c.ring == nil {
		return
	}
	defer c.scheduleCommit()
	w, now := c.w, time.Now()
	if c.link == nil && now.Before(c.dialAt) {
		c.wake.set(w, c.dialAt)
		return
	} else if c.link == nil {
		c.dial()
	}
	for burst := 0; !now.Before(c.paid); burst++ {
		message, readings := c.link.Next(now)
		if err := c.link.Err(); err != nil {
			c.failOver()
			c.lastErr, c.backoff = err, min(max(2*c.backoff, time.Second/4), 15*time.Second)
			c.dialAt = now.Add(c.backoff/2 + w.upTo(c.backoff/2))
			c.wake.set(w, c.dialAt)
			return
		}
		if message == nil {
			wake := c.link.Wake()
			if !wake.After(now) {
				w.t.Fatalf("%s has nothing to send, and wants to wake %s ago", c.name, now.Sub(wake))
			}
			c.wake.set(w, wake)
			return
		}
		if l := c.link; len(message) > c.size || !IsMessage(message) || burst > 2*window || len(l.out.queue)+len(l.out.spare) > 2*window {
			w.t.Fatalf("%s sends %x as number %d of a burst, with %d queued", c.name, message, burst, len(l.out.queue))
		}
		c.send(slices.Clone(message), readings)
	}
	c.wake.set(w, c.paid)
}

func (c *childNode) send(message []byte, readings int) {
	w, from, bufferFamily, size := c.w, c.port, c.bufferFamily, len(message)+c.w.overhead
	w.traffic.up += size
	c.sentBytes += size
	if readings > 0 {
		w.traffic.data += size
		c.lastData = time.Now()
	}
	if c.rate > 0 {
		c.paid = time.Now().Add(time.Duration(size) * time.Second / time.Duration(c.rate))
	}
	if kindOf(message) == 0 {
		if message[0]>>2&0x0f >= byte(lookupNumbered+lookupContinued) {
			w.seen["continued"]++
		}
		if message[4]>>5 == 7 {
			w.seen["last page"]++
		}
		if binary.BigEndian.Uint32(message[2:])&^0xe000 == 0 {
			w.seen["wrap"]++
		}
	}
	if w.impairment.largest == 0 || len(message) <= w.impairment.largest {
		w.carry(func() { from.parent.receive(from, bufferFamily, message) })
	}
}

func (c *childNode) receive(r reply) {
	if c.link == nil || r.to != c.port {
		return
	}
	receive := func() { c.link.Receive(time.Now(), r.message) }
	if !c.link.Open() && kindOf(r.message) == kindWelcome {
		c.port.incarnation, c.port.restores = r.incarnation, r.restores
		c.checkWelcome(r, receive)
	} else {
		receive()
	}
	c.port.proved = c.port.proved || c.link.Open()
	c.pump()
}
