//go:build linux

package integration

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/textproto"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/eclipse/paho.golang/packets"
)

// serveMock handles each connection to a loopback port until the test ends, and
// returns the address. With a config, every connection begins with TLS.
func serveMock(t testing.TB, config *tls.Config, handle func(net.Conn)) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	if config != nil {
		listener = tls.NewListener(listener, config)
	}
	var workers sync.WaitGroup
	workers.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			workers.Go(func() {
				handle(conn)
				_ = conn.Close() // The node may have closed it first.
			})
		}
	})
	// The node's cleanup comes first, and ends the connections.
	t.Cleanup(func() {
		must(t, listener.Close())
		workers.Wait()
	})
	return listener.Addr().String()
}

// mockStore holds the payloads that a mock has taken, one to a line.
type mockStore struct {
	mu       sync.Mutex
	payloads []string
}

func (s *mockStore) numbers(t testing.TB) []int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return lineNumbers(t, parseLines(t, strings.Join(s.payloads, "\n")))
}

// mockStream answers as a replicated stream of nats-server 2.10 does: it records
// an ID with sequence 0 before it tries to store the message.
type mockStream struct {
	mockStore
	capacity int
	// grows doubles the capacity after each refusal.
	grows bool
	// noInterest makes it an interest stream without consumers, which stores nothing.
	noInterest bool
	// allKnown makes it call every message a duplicate with sequence 0.
	allKnown  bool
	sequences map[string]int
	refusals  int
}

func (s *mockStream) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *mockStream) publish(id, payload string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	sequence, known := s.sequences[id]
	if known || s.allKnown {
		return fmt.Sprintf(`{"stream":"READINGS","seq":%d,"duplicate": true}`, sequence)
	}
	s.sequences[id] = 0
	switch {
	case s.noInterest:
	case len(s.payloads) >= s.capacity:
		s.refusals++
		if s.grows {
			s.capacity *= 2
		}
		return `{"error":{"code":503,"err_code":10077,"description":"maximum messages exceeded"},"stream":"READINGS","seq":0}`
	default:
		s.payloads = append(s.payloads, payload)
		s.sequences[id] = len(s.payloads)
	}
	return fmt.Sprintf(`{"stream":"READINGS","seq":%d}`, s.sequences[id])
}

func (s *mockStream) start(t testing.TB, config *tls.Config) string {
	t.Helper()
	s.sequences = map[string]int{}
	return serveMock(t, config, s.serve)
}

// serve ignores failed writes, as the next read then fails too.
func (s *mockStream) serve(conn net.Conn) {
	fmt.Fprintf(conn, `INFO {"version":"2.10.22","proto":1,"headers":true,"max_payload":1048576,"tls_required":%v}`+"\r\n", isTLS(conn))
	in := textproto.NewReader(bufio.NewReader(conn))
	var subscription string
	for {
		text, err := in.ReadLine()
		words := strings.Fields(text)
		if err != nil || len(words) == 0 {
			return
		}
		switch words[0] {
		case "PING":
			fmt.Fprint(conn, "PONG\r\n")
		case "SUB":
			subscription = words[len(words)-1]
		case "HPUB":
			_, _ = in.ReadLine() // NATS/1.0
			header, _ := in.ReadMIMEHeader()
			payload, err := in.ReadLine()
			if err != nil {
				return
			}
			reply := s.publish(header.Get("Nats-Msg-Id"), payload)
			fmt.Fprint(conn, "MSG "+words[2]+" "+subscription+" "+strconv.Itoa(len(reply))+"\r\n"+reply+"\r\n")
		}
	}
}

func isTLS(conn net.Conn) bool {
	_, ok := conn.(*tls.Conn)
	return ok
}

// mockMQTTBroker announces no limit, and ends the connection with code 0x95 when
// a payload is over its limit.
type mockMQTTBroker struct {
	mockStore
	limit       int
	connections int
}

func (b *mockMQTTBroker) setLimit(limit int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.limit = limit
}

func (b *mockMQTTBroker) serve(conn net.Conn) {
	for in := bufio.NewReader(conn); ; {
		packet, err := packets.ReadPacket(in)
		if err != nil {
			return
		}
		reply := b.answer(packet.Content)
		_, err = reply.WriteTo(conn)
		if _, last := reply.(*packets.Disconnect); last || err != nil {
			return
		}
	}
}

func (b *mockMQTTBroker) answer(packet packets.Packet) io.WriterTo {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch p := packet.(type) {
	case *packets.Connect:
		b.connections++
		return &packets.Connack{Properties: &packets.Properties{}}
	case *packets.Publish:
		if len(p.Payload) > b.limit {
			return &packets.Disconnect{ReasonCode: packets.DisconnectPacketTooLarge, Properties: &packets.Properties{}}
		}
		b.payloads = append(b.payloads, string(p.Payload))
		return &packets.Puback{PacketID: p.PacketID, Properties: &packets.Properties{}}
	}
	return &packets.Pingresp{}
}
