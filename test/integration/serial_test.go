//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// modem is a pseudo-terminal behind a link that comes and goes, as udev makes it.
type modem struct {
	t      testing.TB
	path   string
	master *os.File
}

func newModem(t testing.TB) *modem {
	m := &modem{t: t, path: filepath.Join(t.TempDir(), "usb-Silicon_Labs_CP2102_USB_to_UART_Bridge_Controller_0001-if00-port0")}
	t.Cleanup(func() { _ = m.master.Close() })
	return m
}

func (m *modem) plugIn(n *node) {
	m.t.Helper()
	var err error
	m.master, err = os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(m.t, err)
	must(m.t, unix.IoctlSetPointerInt(int(m.master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(m.master.Fd()), unix.TIOCGPTN)
	must(m.t, err)
	must(m.t, os.Symlink(fmt.Sprint("/dev/pts/", number), m.path))
	eventually(m.t, "an open device", func() bool { return n.serialStatus().Error == "" })
}

func (m *modem) unplug(n *node) {
	m.t.Helper()
	must(m.t, os.Remove(m.path))
	must(m.t, m.master.Close())
	eventually(m.t, "a missing device", func() bool { return strings.Contains(n.serialStatus().Error, "plug the device in") })
}

func (m *modem) write(pieces ...[]byte) {
	m.t.Helper()
	_, err := m.master.Write(slices.Concat(pieces...))
	must(m.t, err)
}

// start starts a node that reads the modem, and plugs that in.
func (m *modem) start(keys, rest string) *node {
	m.t.Helper()
	n := startNode(m.t, "listen: [{url: 'serial://%s', %s}]\n%s", m.path, keys, quickBuffer+rest)
	n.awaitLog("cannot listen", "plug the device in")
	m.plugIn(n)
	return n
}

type serialStatus struct {
	Error   string `json:"error"`
	Skipped int    `json:"skipped_bytes"`
}

func (n *node) serialStatus() serialStatus {
	n.t.Helper()
	var s struct{ Listeners []serialStatus }
	must(n.t, json.Unmarshal([]byte(n.statusOutput("--json")), &s))
	return s.Listeners[0]
}

func ownTexts(readings []record) (texts []string) {
	for _, r := range readings {
		texts = append(texts, r.own().String())
	}
	return texts
}

func TestSerialListenerReadsTheESP32Captures(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"esp32", "esp32-e1", "esp32-e2", "esp32-e1e2", "esp32-concentrator"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sent, c, m := loadCapture(t, name), newCollector(t), newModem(t)
			n := m.start("", fmt.Sprintf(toCollector, c))
			m.write(sent.messages...)
			equalLists(t, "readings", ownTexts(c.awaitCount(len(sent.records))), sent.texts())
			n.expectDropped(nil)
		})
	}
}

func TestIDFieldTellsTheMetersOnOneLineApart(t *testing.T) {
	t.Parallel()
	sent, c, m := loadCapture(t, "esp32-concentrator"), newCollector(t), newModem(t)
	m.start("", fmt.Sprintf(toCollector+"meters: [{identity: '%s', id_field: 2882382797/1}]", c, m.path))
	m.write(sent.messages...)
	readings := c.awaitCount(len(sent.records))
	for _, r := range readings {
		equal(t, "meter", r.meter(), r.uint(field{2882382797, 1, 2}))
	}
	equal(t, "meters", len(byMeter(readings)), 3)
}

func TestNoiseOnASerialLineNeverBecomesAReading(t *testing.T) {
	t.Parallel()
	sent, c, m := loadCapture(t, "esp32"), newCollector(t), newModem(t)
	n := m.start("", fmt.Sprintf(toCollector, c))
	random, faults := rand.New(rand.NewPCG(1, 2)), 0
	for i, message := range sent.messages {
		if i%7 == 5 && i < len(sent.messages)-3 {
			noise, at := make([]byte, 1+random.IntN(80)), 1+random.IntN(len(message)-1)
			for j := range noise {
				noise[j] = byte(random.Uint32())
			}
			faults++
			message = [][]byte{
				slices.Concat(noise, message), slices.Concat(message[:at], noise, message[at:]),
				message[:at], message[at:], slices.Concat(message[:at], message[at+1:]),
			}[faults%5]
		}
		m.write(message)
	}
	want := sent.texts()
	got := ownTexts(c.await("the last reading", func(readings []record) bool {
		return slices.Contains(ownTexts(readings), want[len(want)-1])
	}))
	for _, text := range got {
		if !slices.Contains(want, text) {
			t.Errorf("noise became the reading %s", text)
		}
	}
	// A fault may cost its message and the one before, each with two readings.
	if t.Logf("%d of %d readings after %d faults", len(got), len(want), faults); len(got) < len(want)-4*faults {
		t.Error("too few readings")
	}
	if runs, skipped := n.status().Dropped["noise"], n.serialStatus().Skipped; runs < faults || skipped < runs {
		t.Errorf("%d faults count as %d runs of %d bytes", faults, runs, skipped)
	}
}

func TestSerialDataWaitsOutATemplateThatNoiseHasChanged(t *testing.T) {
	t.Parallel()
	m, source := newModem(t), new(meter)
	n := m.start("", toJSONFile)
	changed := templateMessage(128, field{exampleEnterprise, numberField.id ^ 8, 4})
	m.write(numberTemplate, source.numbered(1, 1)[0], changed, source.numbered(1, 1)[0])
	n.await("held data", func(s status) bool { return s.Held == 1 })
	m.write(numberTemplate, source.numbered(1, 1)[0])
	n.expectNumbered(3)

	// A template that comes twice has really changed.
	m.write(changed, source.numbered(1, 1)[0], changed)
	equal(t, "value", string(n.lines(jsonFile, 4)[3].Values["32473/111"]), "3")
}

func TestSerialListenerOutlivesUnplugging(t *testing.T) {
	t.Parallel()
	m, source := newModem(t), new(meter)
	n := m.start("baud: 115200", toJSONFile)
	settings, err := unix.IoctlGetTermios(int(m.master.Fd()), unix.TCGETS)
	must(t, err)
	equal(t, "speed and frame", settings.Cflag&(unix.CBAUD|unix.CSIZE|unix.PARENB|unix.CSTOPB), unix.B115200|unix.CS8)
	// The numbers hold every byte that a terminal would translate or act on.
	m.write(numberTemplate)
	m.write(source.numbered(300, 10)...)
	n.expectNumbered(300)

	m.write(new(meter).numbered(10, 10)[0][:20])
	eventually(t, "the cut message", func() bool { return n.serialStatus().Skipped == 20 })
	m.unplug(n)
	expectText(t, "the status", n.statusOutput(), "listener serial://", "plug the device in")
	m.plugIn(n)
	m.write(source.numbered(10, 10)...)
	n.expectNumbered(310)
	equal(t, "meter IDs", len(linesByMeter(n.lines(jsonFile, 310))), 1)
	equal(t, "warnings", len(n.logged("cannot listen")), 2)
	equal(t, "openings", len(n.logged(`"message":"listening"`)), 2)
}

// xbeeFrame wraps a payload as an XBee in API mode does a packet that it has received.
func xbeeFrame(payload []byte, escaped bool) []byte {
	const start, escape, xon, xoff = 0x7e, 0x7d, 0x11, 0x13
	// The frame type is followed by the sender's two addresses and the options.
	data := append([]byte{0x90, 0x00, 0x13, 0xa2, 0x00, 0x41, 0x7e, 0x7d, 0x11, 0xff, 0xfe, 0x01}, payload...)
	checksum := byte(0xff)
	for _, b := range data {
		checksum -= b
	}
	frame := []byte{start}
	for _, b := range slices.Concat(be16(len(data)), data, []byte{checksum}) {
		if escaped && slices.Contains([]byte{start, escape, xon, xoff}, b) {
			frame = append(frame, escape, b^0x20)
		} else {
			frame = append(frame, b)
		}
	}
	return frame
}

func TestSerialListenerNamesAnXBeeInAPIMode(t *testing.T) {
	t.Parallel()
	for name, escaped := range map[string]bool{"AP=1": false, "AP=2": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, source := newModem(t), new(meter)
			n := startNode(t, "listen: [{url: 'serial://%s'}]\n"+quickBuffer+toJSONFile, m.path)
			m.plugIn(n)
			frames := slices.Concat(xbeeFrame(numberTemplate, escaped), xbeeFrame(new(meter).numbered(1, 1)[0], escaped))
			m.write(frames)
			eventually(t, "the frames to be skipped", func() bool { return n.serialStatus().Skipped == len(frames) })
			n.awaitListenProblem("the XBee is in API mode")
			n.awaitLog("transparent mode (AP=0)")

			m.write(numberTemplate, source.numbered(1, 1)[0])
			n.expectNumbered(1)
			equal(t, "problems in transparent mode", n.listenProblems(), "")
		})
	}
}
