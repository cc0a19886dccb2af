//go:build linux

package main

import (
	"errors"
	"os"
	"time"
)

const (
	us = "concentrator"
	// drainSize is the backlog that is drained. A tenth of it is measured too.
	drainSize   = 1000000
	backlogSize = 10000000
)

var (
	ours     = concentrator(us, standard)
	systems  = []system{ours, mosquitto, natsLeaf, collectd, nfcapd, plainLoop}
	rates    = []int{1000, 10000}
	variants = []system{
		concentrator("ten times the meters", variant{meters: 10 * meterCount, upstreams: 1}),
		concentrator("ten upstreams", variant{meters: meterCount, upstreams: 10}),
		concentrator("DTLS", variant{meters: meterCount, upstreams: 1, dtls: true}),
		concentrator("summaries", variant{meters: meterCount, upstreams: 1, summaries: true}),
	}
)

// live measures the systems in turn, so that a slow period of the machine affects them all.
func (b *bench) live() error {
	for range b.runs {
		for _, rate := range rates {
			for _, s := range systems {
				if err := b.steady(s, rate); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (b *bench) variants() error {
	all := variants
	if b.median(figure("cpu", us, 10000)) == 0 {
		all = append([]system{ours}, all...)
	}
	for range b.runs {
		for _, s := range all {
			if err := b.steady(s, 10000); err != nil {
				return err
			}
		}
	}
	return nil
}

// peak lowers the rate from the sender's limit until nothing is lost for 3 s.
func (b *bench) peak() (err error) {
	for range b.runs {
		for _, s := range []system{ours, plainLoop} {
			for rate, found := 1e6, false; !found && err == nil; rate *= 0.9 {
				err = b.with(func(r *rig) {
					g := s.setUp(r)
					if rate == 1e6 { // Find the sender's limit.
						rate = r.feed(g, rate, 100*time.Millisecond)
					}
					reached := r.feed(g, rate, 3*time.Second)
					found = r.ok(nil) && g.arrived(g.sent) == g.sent
					if found {
						r.record(figure("peak", s.name, 0), reached)
					}
				})
			}
		}
	}
	return err
}

func (b *bench) drain() (err error) {
	for range b.runs {
		err = errors.Join(err, b.with(func(r *rig) { r.drainOurs(drainSize/10, false) }),
			b.with(func(r *rig) { r.drainOurs(drainSize, false) }),
			b.with((*rig).drainNATS))
		if err != nil {
			return err
		}
	}
	return b.with(func(r *rig) { r.drainOurs(drainSize/10, true) })
}

// drainOurs measures the CPU time from when the parent starts until it has every reading. With
// a relay, it measures the bytes instead.
func (r *rig) drainOurs(readings int, countBytes bool) {
	v := standard
	v.parentPort = r.port()
	child := r.startChild(v, r.port())
	r.fill(child, readings)
	cpu, port := child.cpu(), v.parentPort
	if countBytes {
		port = r.port()
	}
	parent := r.startParent(v, port)
	count := func() int64 { return 0 }
	if countBytes {
		count = r.relay(v.parentPort, port).Load
	}
	r.await("the backlog to drain", func() bool { return int(parent.status().Accepted) >= readings })
	r.await("the last acknowledgement", func() bool { return child.status().Upstreams[0].Backlog == 0 })
	r.check(&gateway{sent: readings, arrived: func(int) int { return int(parent.status().Accepted) }})
	if countBytes {
		r.record("uplink", float64(count())/float64(readings))
	} else {
		r.record(figure("drain", us, readings), microseconds(child.cpu()-cpu, readings))
	}
}

func (r *rig) drainNATS() {
	l := r.startLeaf()
	for l.sent < drainSize/10 && r.ok(nil) {
		r.feed(l.gateway, 1e6, 10*time.Millisecond)
		r.await("the leaf to store", func() bool { return l.stored() == l.sent })
	}
	cpu := l.process.cpu()
	l.forward()
	r.check(l.gateway)
	r.record(figure("drain", natsLeaf.name, l.sent), microseconds(l.process.cpu()-cpu, l.sent))
}

// backlog measures a node whose parent is down. Filling it is a flood, so memory is
// measured after a restart, under ordinary traffic.
func (b *bench) backlog() error {
	return b.with(func(r *rig) {
		v := standard
		v.parentPort, v.buffer = r.port(), ", max_size: 256MiB"
		child := r.startChild(v, r.port())
		r.fill(child, backlogSize)
		r.record("anon flooded", child.mebibytes("RssAnon"))
		child.stop()
		if info, err := os.Stat(r.path("child.db")); r.ok(err) {
			r.record("disk", float64(info.Size())/backlogSize)
		}
		child = r.startChild(v, child.port)
		r.feed(&gateway{meters: meterCount, send: r.tinyMeters(child, meterCount)}, 1000, warmUp+b.window)
		r.record("anon backlog", child.mebibytes("RssAnon"))
		r.record("rss backlog", child.mebibytes("VmRSS"))
	})
}

// wear fills a default buffer until it wraps around and lets it drain. It then measures the
// writes under slow traffic and when idle.
func (b *bench) wear() error {
	const meters, leadIn, busy, idle = 50, 140 * time.Second, 2 * time.Minute, time.Minute
	return b.with(func(r *rig) {
		v := standard
		v.parentPort = r.port()
		child := r.startChild(v, r.port())
		r.fill(child, backlogSize/2)
		r.startParent(v, v.parentPort)
		drained := func() bool { return child.status().Upstreams[0].Backlog == 0 }
		r.await("the backlog to drain", drained)
		g := &gateway{meters: meters, send: r.tinyMeters(child, meters)}
		r.feed(g, 100, warmUp)
		// Each meter is stored and announced once, when its probation ends.
		r.feed(g, meters/60.0, leadIn)
		written, passed, start := child.written(), child.passed(), time.Now()
		r.feed(g, meters/60.0, busy)
		perDay := 24 / time.Since(start).Hours() / 1e6
		r.record("wear", (child.written()-written)*perDay)
		r.record("wear by write calls", (child.passed()-passed)*perDay)
		r.sleep(25 * time.Second) // The last readings, and then their cursor.
		r.await("the backlog to drain", drained)
		written, cpu := child.written(), child.cpu()
		r.sleep(idle)
		r.record("idle writes", child.written()-written)
		r.record("idle cpu", 100*float64(child.cpu()-cpu)/float64(idle))
	})
}
