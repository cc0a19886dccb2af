//go:build linux

package integration

import (
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// hangUp returns the address of a TCP server that closes each connection at once,
// and the number of those.
func hangUp(t *testing.T) (net.Addr, *atomic.Int32) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var count atomic.Int32
	var serving sync.WaitGroup
	t.Cleanup(func() { _ = listener.Close(); serving.Wait() })
	serving.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			count.Add(1)
			_ = conn.Close()
		}
	})
	return listener.Addr(), &count
}

func TestIPFIXConnectsToEachCollectorOnceAMinute(t *testing.T) {
	t.Parallel()
	first, firstCount := hangUp(t)
	fallback, fallbackCount := hangUp(t)
	// An upstream that does retry shows that enough time has passed.
	other, otherCount := hangUp(t)
	standard := fmt.Sprintf("{url: 'tcp://%s', fallback: ['tcp://%s'], format: ipfix}", first, fallback)
	n := startNode(t, "%s", onLoopback+quickBuffer+upstreamList(standard, fmt.Sprintf("{url: 'tcp://%s', delivery: plain}", other)))
	newMeter(t).sendNumbered(n, 10)
	eventually(t, "five connections", func() bool { return otherCount.Load() >= 5 })
	equal(t, "connections to the first collector", firstCount.Load(), 1)
	equal(t, "connections to the fallback", fallbackCount.Load(), 1)
	equal(t, "backlog", n.awaitState(0, "down").Backlog, 10)

	n.reloadTo(onLoopback+quickBuffer+"upstreams: [{url: 'tcp://%s', format: ipfix, reconnect_interval: 200ms}]", first)
	eventually(t, "more connections", func() bool { return firstCount.Load() >= 4 })
}
