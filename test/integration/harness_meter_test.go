//go:build linux

package integration

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

// meter is a UDP socket. It keeps its port while nodes come and go.
type meter struct {
	t    testing.TB
	conn *net.UDPConn
	// to is where it sends, if not to the node's first listener.
	to netip.AddrPort
	// next is the number of its next numbered reading.
	next int
}

func newMeter(t testing.TB) *meter { return newMeterAt(t, nil, "127.0.0.1:0") }

func newMeterAt(t testing.TB, ns *namespace, addr string) *meter {
	t.Helper()
	conn, err := ns.listenUDP(netip.MustParseAddrPort(addr))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return &meter{t: t, conn: conn}
}

// String returns the meter's address and port.
func (m *meter) String() string { return m.conn.LocalAddr().String() }

// write sends at once, whether or not the node keeps up.
func (m *meter) write(n *node, message []byte) {
	m.t.Helper()
	to := m.to
	if !to.IsValid() {
		to = n.addr(0)
	}
	_, err := m.conn.WriteToUDPAddrPort(message, to)
	must(m.t, err)
	n.fed++
}

// send returns once the node has read the messages.
func (m *meter) send(n *node, messages ...[]byte) status {
	m.t.Helper()
	return n.feed(m.datagrams(messages))
}

type datagram struct {
	from    *meter
	message []byte
}

func (m *meter) datagrams(messages [][]byte) (datagrams []datagram) {
	for _, message := range messages {
		datagrams = append(datagrams, datagram{m, message})
	}
	return datagrams
}

// feed sends datagrams in order, never more at a time than a default Linux socket
// buffer holds, and returns once the node has read them.
func (n *node) feed(datagrams []datagram) status {
	n.t.Helper()
	const socketBuffer, kernelOverhead = 300_000, 900
	queued := 0
	for _, d := range datagrams {
		d.from.write(n, d.message)
		if queued += kernelOverhead + 2*len(d.message); queued > socketBuffer {
			n.awaitRead()
			queued = 0
		}
	}
	return n.awaitRead()
}

// awaitRead waits until the node has read all that meters wrote to this run.
func (n *node) awaitRead() status {
	n.t.Helper()
	return n.await(fmt.Sprint(n.fed, " messages"), func(s status) bool { return s.messages() >= n.fed })
}

// exampleEnterprise is the number that is reserved for documentation.
const exampleEnterprise = 32473

// A numbered reading is just its number, so a test can tell which ones arrived.
var (
	numberField    = field{exampleEnterprise, 103, 4}
	numberTemplate = templateMessage(128, numberField)
)

// numbered returns messages that hold the meter's next readings, so many to each.
// The numbers count from 0, and need numberTemplate.
func (m *meter) numbered(readings, perMessage int) (messages [][]byte) {
	for numbers := range slices.Chunk(span(m.next, m.next+readings), perMessage) {
		var sets []byte
		for part := range slices.Chunk(numbers, 63) {
			var records []byte
			for _, number := range part {
				records = binary.BigEndian.AppendUint32(records, uint32(number))
			}
			sets = append(sets, set(128, records)...)
		}
		messages = append(messages, message(128, numbers[0], sets))
	}
	m.next += readings
	return messages
}

// sendNumbered sends the meter's next readings, after the template if they are
// its first.
func (m *meter) sendNumbered(n *node, readings int) status {
	m.t.Helper()
	if m.next == 0 {
		m.write(n, numberTemplate)
	}
	return m.send(n, m.numbered(readings, 250)...)
}

// span returns the numbers from first up to, but without, end.
func span(first, end int) (numbers []int) {
	for i := first; i < end; i++ {
		numbers = append(numbers, i)
	}
	return numbers
}

func templateMessage(id byte, fields ...field) []byte {
	record := []byte{id, byte(len(fields))}
	for _, f := range fields {
		if f.enterprise == 0 {
			record = append(record, be16(f.id, f.length)...)
		} else {
			record = binary.BigEndian.AppendUint32(append(record, be16(f.id|0x8000, f.length)...), f.enterprise)
		}
	}
	return message(templateSet, 0, set(templateSet, record))
}

func dataMessage(id byte, sequence int, records []byte) []byte {
	return message(id, sequence, set(id, records))
}

func set(id byte, body []byte) []byte { return append([]byte{id, byte(2 + len(body))}, body...) }

// message puts a header with a 16-bit sequence number before the sets.
func message(firstSet byte, sequence int, sets []byte) []byte {
	const e1, e2 = 0x8000, 0x4000
	switch firstSet {
	case templateSet:
		return append(be16(e2|1<<10|(4+len(sets)), sequence), sets...)
	case 128:
		return append(be16(e2|2<<10|(4+len(sets)), sequence), sets...)
	}
	return slices.Concat(be16(e1|e2|15<<10|(5+len(sets)), sequence), []byte{firstSet}, sets)
}

// be16 returns each number's low 16 bits, high byte first.
func be16(numbers ...int) (data []byte) {
	for _, n := range numbers {
		data = binary.BigEndian.AppendUint16(data, uint16(n))
	}
	return data
}

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	data, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	must(t, err)
	return data
}
