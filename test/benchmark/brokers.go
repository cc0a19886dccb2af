//go:build linux

package main

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os/user"
	"strconv"
	"sync/atomic"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// The brokers get all meters over one connection, which costs them less than a
// connection each.

// mosquitto keeps its queue in memory and saves it every 30 minutes, its default.
var mosquitto = system{"Mosquitto bridge", func(r *rig) *gateway {
	local, remote := r.port(), r.port()
	me, err := user.Current()
	if !r.ok(err) {
		return &gateway{process: &process{done: true}, meters: meterCount}
	}
	common := "user " + me.Username + "\nallow_anonymous true\nmax_queued_messages 0\nmax_inflight_messages 0\nlistener %d 127.0.0.1\n"
	r.start("tcp", remote, "mosquitto", "-c", r.write("remote.conf", fmt.Sprintf(common, remote)))
	var got atomic.Int64
	subscriber := r.mqtt(remote, "counter", &got)
	subscriber(0x82, []byte{0, 1, 0, 3, 'm', '/', '#', 0})
	p := r.start("tcp", local, "mosquitto", "-c", r.write("local.conf", fmt.Sprintf(common+
		"persistence true\npersistence_location %s/\n"+
		"connection up\naddress %s\ntopic m/# out 1\ncleansession false\n", local, r.dir, loopback(remote))))
	publisher := r.mqtt(local, "meters", new(atomic.Int64))
	r.sleep(warmUp / 5) // For the bridge to connect.
	var body []byte
	var id uint16
	return &gateway{
		process: p, meters: meterCount,
		send: func(meter, _ int, value []byte) {
			body, id = strconv.AppendInt(append(body[:0], 0, 0, 'm', '/'), int64(meter), 10), id%65535+1
			body[1] = byte(len(body) - 2)
			body = append(binary.BigEndian.AppendUint16(body, id), value...)
			publisher(0x32, body)
		},
		arrived: func(sent int) int { return r.waitForCount(sent, func() int { return int(got.Load()) }) },
	}
}}

// mqtt connects with MQTT 3.1.1, counts the messages that come, and returns how to
// send a packet. All packets here are shorter than 128 bytes.
func (r *rig) mqtt(port int, name string, got *atomic.Int64) func(kind byte, body []byte) {
	conn, err := new(net.Dialer).DialContext(r.ctx, "tcp", loopback(port))
	if !r.ok(err) {
		return func(byte, []byte) {}
	}
	r.cleanup = append(r.cleanup, func() { _ = conn.Close() })
	go func() { // It ends when the rig closes the connection.
		in, header := bufio.NewReader(conn), make([]byte, 2)
		for _, err := io.ReadFull(in, header); err == nil; _, err = io.ReadFull(in, header) {
			if _, err := in.Discard(int(header[1])); err == nil && header[0]>>4 == 3 {
				got.Add(1)
			}
		}
	}()
	var packet []byte
	send := func(kind byte, body []byte) {
		packet = append(append(packet[:0], kind, byte(len(body))), body...)
		if r.err == nil {
			_, r.err = conn.Write(packet)
		}
	}
	send(0x10, append([]byte{0, 4, 'M', 'Q', 'T', 'T', 4, 2, 0, 0, 0, byte(len(name))}, name...))
	return send
}

// leaf is a leaf node with a stream on disk, and a hub that copies it once told to.
type leaf struct {
	*gateway
	stored  func() int
	forward func()
}

func (r *rig) jetStream(port int) jetstream.JetStream {
	if !r.ok(nil) {
		return nil
	}
	conn, err := nats.Connect(loopback(port))
	if !r.ok(err) {
		return nil
	}
	r.cleanup = append(r.cleanup, conn.Close)
	js, err := jetstream.New(conn, jetstream.WithPublishAsyncMaxPending(1<<20))
	r.ok(err)
	return js
}

func (r *rig) startLeaf() leaf {
	hubPort, linkPort, leafPort := r.port(), r.port(), r.port()
	server := func(name string, port int, leafnodes string) *process {
		config := fmt.Sprintf("listen: %q\njetstream {store_dir: %q, domain: %s}\nleafnodes {%s}\n",
			loopback(port), r.path(name), name, leafnodes)
		return r.start("tcp", port, "nats-server", "-c", r.write(name+".conf", config))
	}
	server("hub", hubPort, fmt.Sprintf("listen: %q", loopback(linkPort)))
	p := server("leaf", leafPort, fmt.Sprintf("remotes: [{url: \"nats://%s\"}]", loopback(linkPort)))
	hub, local := r.jetStream(hubPort), r.jetStream(leafPort)
	create := func(js jetstream.JetStream, config jetstream.StreamConfig) func() int {
		var stream jetstream.Stream
		if r.ok(nil) {
			stream, r.err = js.CreateStream(r.ctx, config)
		}
		return func() int {
			info, err := stream.Info(r.ctx)
			if !r.ok(err) {
				return 0
			}
			return int(info.State.Msgs)
		}
	}
	r.sleep(warmUp / 5) // For the leaf to connect.
	var copied func() int
	return leaf{
		stored: create(local, jetstream.StreamConfig{Name: "readings", Subjects: []string{"m.*"}}),
		forward: func() {
			copied = create(hub, jetstream.StreamConfig{Name: "copy", Mirror: &jetstream.StreamSource{Name: "readings", Domain: "leaf"}})
		},
		gateway: &gateway{
			process: p, meters: meterCount,
			send:    func(meter, _ int, value []byte) { _, r.err = local.PublishAsync("m."+strconv.Itoa(meter), value) },
			arrived: func(sent int) int { return r.waitForCount(sent, copied) },
		},
	}
}

var natsLeaf = system{"NATS JetStream leaf", func(r *rig) *gateway {
	l := r.startLeaf()
	l.forward()
	return l.gateway
}}
