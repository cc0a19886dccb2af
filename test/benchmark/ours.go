//go:build linux

package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"strings"
	"sync/atomic"

	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// variant is how a concentrator differs from the one that is compared with others.
type variant struct {
	meters, upstreams int
	dtls, summaries   bool
	// buffer holds further keys of that section.
	buffer     string
	parentPort int
}

var standard = variant{meters: meterCount, upstreams: 1}

type node struct {
	*process
	name string
	port int
}

func (r *rig) startNode(name string, port int, config string) node {
	return node{r.start("udp", port, r.binary, "run", "--config", r.write(name+".yaml", config)), name, port}
}

func (n node) status() (s status.Status) {
	n.rig.await(n.name+" to answer", func() bool {
		var err error
		s, err = admin.AskStatus(n.rig.ctx, n.rig.path(n.name+".db.sock"))
		return err == nil
	})
	return s
}

func (v variant) scheme(keys string) string {
	if v.dtls {
		return "dtls://%s, psk_file: " + keys
	}
	return "udp://%s"
}

// startParent starts the far end, which stores what it gets and is not measured.
func (r *rig) startParent(v variant, port int) node {
	if v.dtls {
		r.ok(exec.CommandContext(r.ctx, r.binary, "keygen", "psk", "child", "--dir", r.dir).Run())
	}
	more := ""
	if v.summaries {
		more = "upstreams: [{url: 'file://summaries.jsonl'}]"
	}
	return r.startNode("parent", port, fmt.Sprintf("buffer: {path: parent.db, max_size: 1GiB, commit_interval: 200ms}\n"+
		"listen: [{url: "+v.scheme("children.psk")+"}]\n%s", loopback(port), more))
}

// startChild starts the node that is measured. Its durability is the default.
func (r *rig) startChild(v variant, port int) node {
	config := fmt.Sprintf("buffer: {path: child.db%s}\nlisten: [{url: 'udp://%s'}]\nupstreams:\n", v.buffer, loopback(port))
	for i := range v.upstreams {
		config += fmt.Sprintf("- {name: parent%d, delivery: acknowledged, packet_size: 1023, rate: unlimited, max_delay: 1s, url: "+
			v.scheme("child.psk")+"}\n", i, loopback(v.parentPort))
	}
	if v.summaries {
		config += "aggregate: [{fields: [32473/100, 32473/101, 32473/102], window: 10s, functions: [min, max, mean]}]\n"
	}
	child := r.startNode("child", port, config)
	child.status()
	return child
}

// tinyMeters sends each meter's template, and returns how to send its readings.
func (r *rig) tinyMeters(child node, meters int) func(meter, n int, values []byte) {
	send := r.sockets(meters, child.port)
	template := tinyipfix.Template{ID: tinyipfix.MinTemplateID}
	for id := range reading.ElementID(3) {
		template.Fields = append(template.Fields, reading.Field{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 100 + id}, Length: 4})
	}
	message, err := tinyipfix.AppendTemplates(nil, tinyipfix.Standard, tinyipfix.Header{}, template)
	for meter := 0; meter < meters && r.ok(err); meter++ {
		send(meter, message)
		if meter%1000 == 999 {
			r.await("the templates", func() bool { return child.status().Listeners[0].Messages > uint64(meter) })
		}
	}
	return func(meter, n int, values []byte) {
		message = appendData(message[:0], n, values)
		send(meter, message)
	}
}

func appendData(dst []byte, n int, values []byte) []byte {
	dst = tinyipfix.Header{Lookup: tinyipfix.LookupData, Sequence: uint16(n)}.Append(dst, tinyipfix.SetHeaderSize+len(values))
	return append(append(dst, byte(tinyipfix.MinTemplateID), byte(tinyipfix.SetHeaderSize+len(values))), values...)
}

func concentrator(name string, v variant) system {
	return system{name, func(r *rig) *gateway {
		v := v
		v.parentPort = r.port()
		parent := r.startParent(v, v.parentPort)
		child := r.startChild(v, r.port())
		count := func() int { return int(parent.status().Accepted) / v.upstreams }
		if v.summaries {
			count = func() (sum int) {
				for line := range strings.Lines((&process{log: r.path("summaries.jsonl")}).output()) {
					sum += int(number(line, `"count":`))
				}
				return sum
			}
		}
		return &gateway{process: child.process, meters: v.meters, send: r.tinyMeters(child, v.meters), arrived: func(sent int) int {
			if len(child.status().Dropped) > 0 {
				return int(child.status().Accepted) // Waiting would not change the count.
			}
			return r.waitForCount(sent, count)
		}}
	}}
}

// fill gives a node a backlog quickly, with many readings in each message.
func (r *rig) fill(child node, readings int) {
	const perMessage = 20
	send, values := r.tinyMeters(child, meterCount), make([]byte, perMessage*readingSize)
	for i := 0; i < readings/perMessage && r.ok(nil); i++ {
		for at := 0; at < len(values); at += 8 {
			binary.BigEndian.PutUint64(values[at:], rand.Uint64())
		}
		send(i%meterCount, i/meterCount*perMessage, values)
		if i%2000 == 1999 {
			r.await("the node to keep up", func() bool {
				s := child.status()
				return s.Listeners[0].Messages > uint64(meterCount+i) && int(s.Accepted) > i*perMessage-80000
			})
		}
	}
	if got := r.waitForCount(readings, func() int { return int(child.status().Accepted) }); got != readings {
		r.ok(fmt.Errorf("the node took %d of %d readings", got, readings))
	}
}

// relay passes datagrams between a child and a parent, and counts their bytes with
// IPv4 and UDP headers.
func (r *rig) relay(port, parentPort int) *atomic.Int64 {
	bytes, conn := new(atomic.Int64), r.listenUDP(port)
	if !r.ok(nil) {
		return bytes
	}
	parent := netip.MustParseAddrPort(loopback(parentPort))
	go func() { // It ends when the rig closes the socket.
		var child netip.AddrPort
		for buf := make([]byte, 2048); ; {
			n, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			to := child
			if from != parent {
				child, to = from, parent
			}
			bytes.Add(int64(n + 28))
			_, _ = conn.WriteToUDPAddrPort(buf[:n], to) // The link sends again what is lost.
		}
	}()
	return bytes
}
