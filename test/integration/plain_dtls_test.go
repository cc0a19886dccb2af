//go:build linux

package integration

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

// The content types of DTLS records.
const dtlsAlert, dtlsData = 21, 23

// passage is a datagram on a filteredLink.
type passage struct {
	up   bool
	kind byte
	// session numbers the sessions that have carried data, from 1. It is 0 before a
	// session's first data. data counts the session's data so far.
	session, data int
}

// filteredLink relays DTLS, and loses the datagrams that a function picks.
type filteredLink struct {
	front *net.UDPConn
	// lose is called for one datagram at a time.
	lose    func(passage) bool
	workers sync.WaitGroup

	mu       sync.Mutex
	flows    map[netip.AddrPort]*filteredFlow
	sessions int
}

type filteredFlow struct {
	back          *net.UDPConn
	session, data int
}

func newFilteredLink(t *testing.T, server netip.AddrPort, lose func(passage) bool) *filteredLink {
	t.Helper()
	front, err := relaySocket()
	must(t, err)
	l := &filteredLink{front: front, lose: lose, flows: map[netip.AddrPort]*filteredFlow{}}
	var upward sync.WaitGroup
	upward.Go(func() {
		eachDatagram(front, func(client netip.AddrPort, datagram []byte) {
			flow, err := l.flowOf(client)
			if err != nil {
				t.Error(err)
			} else if l.passes(flow, true, datagram[0]) {
				_, _ = flow.back.WriteToUDPAddrPort(datagram, server) // The test misses the readings.
			}
		})
	})
	t.Cleanup(func() {
		_ = front.Close()
		upward.Wait()
		for _, flow := range l.flows {
			_ = flow.back.Close()
		}
		l.workers.Wait()
	})
	return l
}

func eachDatagram(conn *net.UDPConn, take func(from netip.AddrPort, datagram []byte)) {
	buf := make([]byte, 1<<16)
	for {
		size, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		take(from, buf[:size])
	}
}

func (l *filteredLink) flowOf(client netip.AddrPort) (*filteredFlow, error) {
	if flow := l.flows[client]; flow != nil {
		return flow, nil
	}
	back, err := relaySocket()
	if err != nil {
		return nil, err
	}
	flow := &filteredFlow{back: back}
	l.flows[client] = flow
	l.workers.Go(func() {
		eachDatagram(back, func(_ netip.AddrPort, datagram []byte) {
			if l.passes(flow, false, datagram[0]) {
				_, _ = l.front.WriteToUDPAddrPort(datagram, client) // The client asks again.
			}
		})
	})
	return flow, nil
}

func (l *filteredLink) passes(flow *filteredFlow, up bool, kind byte) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if up && kind == dtlsData {
		if flow.data == 0 {
			l.sessions++
			flow.session = l.sessions
		}
		flow.data++
	}
	return !l.lose(passage{up, kind, flow.session, flow.data})
}

func (l *filteredLink) sessionCount() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sessions
}

func (l *filteredLink) String() string { return l.front.LocalAddr().String() }

const repeatWarning = "no evidence that these readings arrived"

// awaitAll waits until the collector has readings 0 to count-1, however often.
func (c *collector) awaitAll(count int) {
	c.t.Helper()
	c.await("every reading", func(readings []record) bool { return slices.Equal(distinct(numbers(readings)), span(0, count)) })
}

func TestPlainDTLSLosesNothingInTwoOutagesInARow(t *testing.T) {
	t.Parallel()
	keys, c := peerKeys{keyFolder: newPSKs(t, "child")}, newCollector(t)
	c.expectLoss()
	// Each outage begins after a session's second message. The first lasts until the
	// test ends it, and the second as long as its session.
	var firstBegan, firstEnded atomic.Bool
	link := newFilteredLink(t, keys.servePionV2(c), func(p passage) bool {
		if p.session == 1 && p.data > 2 {
			firstBegan.Store(true)
		}
		return firstBegan.Load() && !firstEnded.Load() || p.session <= 2 && p.data > 2
	})
	n := keys.startPlainSender(link, ", renew: 500ms")
	newMeter(t).sendNumbered(n, 200)
	n.awaitLog("upstream is down", "did not answer")
	firstEnded.Store(true)
	c.awaitAll(200)
	equal(t, "warnings", len(n.logged(repeatWarning)), 2)
}

func TestPlainDTLSRemembersThatItsPeerAnswers(t *testing.T) {
	t.Parallel()
	for name, renewNode := range map[string]func(*node){
		"restart": func(n *node) {
			n.stop()
			n.start()
		},
		"reload": (*node).reloadUpstream,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			keys, c, m := peerKeys{keyFolder: newPSKs(t, "child")}, newCollector(t), newMeter(t)
			// For two sessions only handshakes pass, so the peer looks like one that
			// cannot answer.
			var failing atomic.Bool
			first, latest := 0, 0
			link := newFilteredLink(t, keys.servePionV2(c), func(p passage) bool {
				if !failing.Load() {
					first = max(first, p.session)
					return false
				}
				latest = max(latest, p.session)
				return latest <= first+2 && (p.kind == dtlsAlert || p.kind == dtlsData)
			})
			n := keys.startPlainSender(link, ", renew: 500ms")
			m.sendNumbered(n, 10)
			c.awaitCount(10)
			renewNode(n)
			failing.Store(true)
			m.sendNumbered(n, 10)
			c.awaitAll(20)
		})
	}
}

func TestPlainDTLSFreesReadingsForAPeerThatNeverAnswers(t *testing.T) {
	t.Parallel()
	keys, c, m := peerKeys{keyFolder: newPSKs(t, "child")}, newCollector(t), newMeter(t)
	link := newFilteredLink(t, keys.servePionV2(c), func(p passage) bool { return !p.up && p.kind == dtlsAlert })
	n := keys.startPlainSender(link, ", renew: 500ms")
	m.sendNumbered(n, 10)
	// The first session is repeated, and the second is not.
	eventually(t, "a third session", func() bool {
		m.sendNumbered(n, 1)
		return link.sessionCount() >= 3
	})
	got := numbers(c.awaitNumber(m.next - 1))
	equal(t, "copies of the first reading", len(slices.DeleteFunc(got, func(number int) bool { return number != 0 })), 2)
	equal(t, "warnings", len(n.logged("does not answer the end of a DTLS session")), 1)
	n.kill()
}

func TestPlainDTLSRepeatsNothingWhenTheAnswerToItsCloseIsLost(t *testing.T) {
	t.Parallel()
	keys, m := peerKeys{keyFolder: newPSKs(t, "child")}, newMeter(t)
	parent := keys.startListener()
	var answers atomic.Int32
	link := newFilteredLink(t, parent.addr(0), func(p passage) bool {
		return !p.up && p.kind == dtlsAlert && answers.Add(1) == 1
	})
	n := keys.startPlainSender(link, ", renew: 500ms")
	m.sendNumbered(n, 100)
	eventually(t, "a second answer", func() bool { return answers.Load() > 1 })
	m.sendNumbered(n, 1)
	n.awaitDrained(101)
	parent.expectNumbered(101)
}
