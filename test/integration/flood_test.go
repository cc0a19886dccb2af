//go:build linux

package integration

import (
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

var floodPatiently = flag.Bool("flood.patient", false, "let a meter finish its minute of probation before the flood")

// flood sends mangled datagrams from ever new loopback ports and addresses.
type flood struct {
	n        *node
	random   *rand.Rand
	captures []capture
	senders  int
}

func (f *flood) noise(size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(f.random.Uint32())
	}
	return data
}

// messages returns what one sender sends.
func (f *flood) messages() [][]byte {
	captured := f.captures[f.random.IntN(len(f.captures))].messages
	first, other := slices.Clone(captured[0]), slices.Clone(captured[f.random.IntN(len(captured))])
	fields := make([]field, 1+f.random.IntN(30))
	for i := range fields {
		fields[i] = field{1 + f.random.Uint32N(9999), 1 + f.random.IntN(9999), 1}
	}
	switch f.random.IntN(8) {
	case 0:
		return [][]byte{f.noise(f.random.IntN(1100))}
	case 1:
		for _, m := range [][]byte{first, other} {
			m[f.random.IntN(len(m))] ^= 1 << f.random.IntN(8)
		}
		return [][]byte{first, other}
	case 2:
		return [][]byte{first, other[:f.random.IntN(len(other))]}
	case 3:
		return [][]byte{templateMessage(128, fields...)}
	case 4:
		return [][]byte{templateMessage(128, fields...), dataMessage(128, 0, f.noise(len(fields)))}
	case 5:
		return [][]byte{templateMessage(128, temperatureField), dataMessage(128, 0, f.noise(2))}
	case 6:
		return [][]byte{dataMessage(128, 0, f.noise(1+f.random.IntN(250)))}
	}
	const linkControl, helloSize, helloOfVersion1 = 14 << 2, 32, 0x11
	return [][]byte{append([]byte{linkControl, helloSize, helloOfVersion1}, f.noise(helloSize-3)...)}
}

// send lets so many senders have their turn, and waits for the node to read it all:
// what the kernel drops, no program can spare a healthy meter.
func (f *flood) send(senders int) {
	t, to := f.n.t, f.n.addr(0)
	for range senders {
		f.senders++
		from := syscall.SockaddrInet4{Addr: [4]byte{127, byte(64 + f.senders>>16), byte(f.senders >> 8), byte(f.senders)}}
		if f.senders%5 == 0 {
			from = syscall.SockaddrInet4{Addr: [4]byte{127, 63, 0, 1}, Port: 2000 + f.senders/5}
		}
		socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_DGRAM|syscall.SOCK_CLOEXEC, 0)
		must(t, err)
		if err = syscall.Bind(socket, &from); errors.Is(err, syscall.EADDRINUSE) {
			from.Port = 0
			err = syscall.Bind(socket, &from)
		}
		for _, m := range f.messages() {
			if f.n.fed++; err == nil {
				err = syscall.Sendto(socket, m, 0, &syscall.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())})
			}
		}
		must(t, errors.Join(err, syscall.Close(socket)))
	}
	eventually(t, "an empty socket", func() bool { return f.n.queueIsEmpty(to) })
}

func (n *node) queueIsEmpty(listener netip.AddrPort) bool {
	n.mustRun()
	local := fmt.Sprintf(": %08X:%04X ", binary.NativeEndian.Uint32(listener.Addr().AsSlice()), listener.Port())
	_, rest, found := strings.Cut(n.proc("net/udp"), local)
	row, _, _ := strings.Cut(rest, "\n")
	return found && strings.HasSuffix(strings.Fields(row)[2], ":00000000")
}

// procNumber returns the number after a label in a file of the node's process.
func (n *node) procNumber(file, label string) (number int) {
	n.t.Helper()
	_, rest, _ := strings.Cut(n.proc(file), label)
	_, err := fmt.Sscan(rest, &number)
	must(n.t, err)
	return number
}

// The cap is held against the peak of resident memory, mapped files included, as
// tests cannot count on being given a cgroup.
func TestFloodFromAHundredThousandSendersCostsHealthyMetersNothing(t *testing.T) {
	t.Parallel()
	const senders, step, capKiB = 100_000, 125, 64 << 10
	f := &flood{random: rand.New(rand.NewPCG(1, 2))}
	for _, name := range []string{"contiki-sky", "contiki-aggr-data", "esp32", "esp-arduino", "tinyos", "uclouvain", "vermont-compressed"} {
		f.captures = append(f.captures, loadCapture(t, name))
	}
	n := startNode(t, onLoopback+"buffer: {path: buffer.db, commit_interval: 200ms}\n"+toJSONFile)
	f.n = n
	// Each meter has a layout of its own, by which its readings are found.
	const steady, silent, mute, late = 0, 1, 2, 3
	var meters [4]*meter
	own := func(i int) field { return field{exampleEnterprise, 5000 + i, 4} }
	begin := func(i int) {
		meters[i] = newMeter(t)
		meters[i].write(n, templateMessage(128, own(i)))
	}
	report := func(i int) { meters[i].write(n, meters[i].numbered(1, 1)[0]) }
	begin(steady)
	if report(steady); *floodPatiently {
		time.Sleep(61 * time.Second)
		report(steady)
	}
	begin(silent)
	report(silent)
	begin(mute)

	for f.senders < senders {
		report(steady)
		f.send(step)
	}
	n.awaitRead()
	begin(late)
	for i := range meters {
		report(i)
	}
	for i, m := range meters {
		key := `"` + own(i).key() + `":`
		eventually(t, fmt.Sprint("the readings of meter ", i), func() bool { return strings.Count(n.read(jsonFile), key) >= m.next })
		var got []int
		for _, rest := range strings.Split(n.read(jsonFile), key)[1:] {
			var number int
			_, err := fmt.Sscanf(rest, "%d}", &number)
			must(t, err)
			got = append(got, number)
		}
		equalLists(t, fmt.Sprint("meter ", i), got, span(0, m.next))
	}

	s, peak, logged := n.status(), n.procNumber("status", "VmHWM:"), strings.Count(n.log(), "\n")
	t.Logf("%d datagrams; peak %d KiB resident, now %d KiB anonymous; buffer %d KiB; %d log lines; %d commits, %d KiB written; %d meters, %d accepted, dropped %v",
		n.fed, peak, n.memoryKiB(), n.fileSize("buffer.db")>>10, logged, s.Buffer.Commits, n.procNumber("io", "wchar:")>>10, s.Meters, s.Accepted, s.Dropped)
	if peak > memoryAllowance(capKiB) || n.fileSize("buffer.db") > 24<<20 || logged > 100 || s.Meters > 20000 {
		t.Error("memory, the buffer, the log or the table of meters has grown too far")
	}
	equal(t, "kernel drops", s.Listeners[0].KernelDrops, 0)
}
