//go:build linux

package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"sync/atomic"
	"time"
)

// socketBuffer is what every UDP receiver here asks for, where it can.
const socketBuffer = 4 << 20

// runPlainLoop is the simplest receiver that Go has. It only counts.
func runPlainLoop(ctx context.Context, address string) error {
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
	if err == nil {
		err = conn.SetReadBuffer(socketBuffer)
	}
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now().Add(300 * time.Millisecond)) })
	for count, buf := 0, make([]byte, 2048); ; count++ {
		if _, _, readErr := conn.ReadFromUDPAddrPort(buf); readErr != nil {
			_, err := fmt.Println("received", count)
			return err
		}
	}
}

var plainLoop = system{"plain Go loop", func(r *rig) *gateway {
	self, err := os.Executable()
	r.ok(err)
	port := r.port()
	p := r.start("udp", port, self, "-plain-loop", loopback(port))
	send := r.sockets(meterCount, port)
	var message []byte
	return &gateway{
		process: p, meters: meterCount,
		send: func(meter, n int, value []byte) {
			message = appendData(message[:0], n, value)
			send(meter, message)
		},
		arrived: func(int) int {
			p.stop()
			return int(number(p.output(), "received"))
		},
	}
}}

// nfcapd stores each reading as a flow of two addresses and a byte count.
var nfcapd = system{"nfcapd", func(r *rig) *gateway {
	port := r.port()
	r.ok(os.Mkdir(r.path("flows"), 0o700))
	p := r.start("udp", port, "nfcapd", "-4", "-b", "127.0.0.1", "-p", strconv.Itoa(port),
		"-w", r.path("flows"), "-B", strconv.Itoa(socketBuffer))
	send := r.sockets(meterCount, port)
	var message []byte
	sendSet := func(meter, sequence int, id uint16, body []byte) {
		be := binary.BigEndian
		message = be.AppendUint16(be.AppendUint16(message[:0], 10), uint16(20+len(body)))
		message = be.AppendUint32(be.AppendUint32(be.AppendUint32(message, uint32(time.Now().Unix())), uint32(sequence)), uint32(meter))
		message = append(be.AppendUint16(be.AppendUint16(message, id), uint16(4+len(body))), body...)
		send(meter, message)
	}
	for meter := range meterCount {
		sendSet(meter, 0, 2, []byte{1, 0, 0, 3, 0, 8, 0, 4, 0, 12, 0, 4, 0, 1, 0, 4})
		r.sleep(200 * time.Microsecond)
	}
	return &gateway{
		process: p, meters: meterCount,
		send: func(meter, n int, value []byte) { sendSet(meter, n, 256, value) },
		arrived: func(int) int {
			r.sleep(time.Second)
			p.stop()
			stats, err := exec.CommandContext(r.ctx, "nfdump", "-R", r.path("flows"), "-I").Output()
			r.ok(err)
			return int(number(string(stats), "Flows:"))
		},
	}
}}

// collectd's values have 8 bytes, so it carries only the first 8 of a reading.
var collectd = system{"collectd proxy", func(r *rig) *gateway {
	port, out := r.port(), r.port()
	var got atomic.Int64
	if conn := r.listenUDP(out); r.ok(nil) {
		go countValues(conn, &got)
	}
	config := fmt.Sprintf("BaseDir %q\nPIDFile %q\nTypesDB %q\nInterval 60\nLoadPlugin network\n"+
		"<Plugin network>\nListen \"127.0.0.1\" \"%d\"\nServer \"127.0.0.1\" \"%d\"\nForward true\n</Plugin>\n",
		r.dir, r.path("pid"), r.write("types.db", "reading value:COUNTER:U:U\n"), port, out)
	p := r.start("udp", port, "collectd", "-f", "-C", r.write("collectd.conf", config))
	send := r.sockets(meterCount, port)
	var message []byte
	part := func(kind uint16, body []byte) {
		message = append(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(message, kind), uint16(4+len(body))), body...)
	}
	return &gateway{
		process: p, meters: meterCount,
		send: func(meter, _ int, value []byte) {
			now := time.Now()
			message = message[:0]
			part(0, append(strconv.AppendInt([]byte("m"), int64(meter), 10), 0))
			part(8, binary.BigEndian.AppendUint64(nil, uint64(now.Unix())<<30|uint64(now.Nanosecond())<<30/1e9))
			part(2, []byte("m\x00"))
			part(4, []byte("reading\x00"))
			part(6, append([]byte{0, 1, 0}, value[:8]...))
			send(meter, message)
		},
		arrived: func(sent int) int {
			r.sleep(time.Second)
			p.stop() // It sends its last packet when it stops.
			return r.waitForCount(sent, func() int { return int(got.Load()) })
		},
	}
}}

// countValues counts the value parts of collectd's packets until the socket closes.
func countValues(conn *net.UDPConn, got *atomic.Int64) {
	for buf := make([]byte, 2048); ; {
		n, err := conn.Read(buf)
		if err != nil {
			return
		}
		for at := 0; at+4 <= n; at += max(int(binary.BigEndian.Uint16(buf[at+2:])), 4) {
			if binary.BigEndian.Uint16(buf[at:]) == 6 {
				got.Add(1)
			}
		}
	}
}
