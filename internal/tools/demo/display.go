package demo

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/internal/util/plural"
)

const (
	// Line wrapping is turned off while the table is drawn, because a wrapped line would make the
	// count of lines wrong.
	noWrap, wrap = "\x1b[?7l", "\x1b[?7h"
	eraseLine    = "\x1b[K"
	eraseBelow   = "\x1b[J"
	cursorUp     = "\r\x1b[%dA"

	barWidth       = 16
	readingsPerBar = 20
)

// display shows the demo. On a terminal, events scroll and a table stays below them.
type display struct {
	out      io.Writer
	terminal bool
	// drawn is how many lines the table takes on the screen.
	drawn int
	// nextLine is when the next line is due, if the output is not a terminal.
	nextLine time.Duration
}

func (d *display) introduce() {
	fmt.Fprintf(d.out, `Four real nodes and %d simulated meters in four dialects, all on loopback.

  %[2]d meters --> gateway-1 ~~radio~~+
                                  +--> hub ==uplink==> top
  %[2]d meters --> gateway-2 ~~radio~~+

The radio links carry %d-byte packets and lose one in five, each way. The
uplink carries %d-byte packets. All three use DTLS and acknowledged delivery.

`, meterCount, meterCount/2, radioPacketSize, uplinkPacketSize)
}

// rewind returns the escape code that moves the cursor to the top of the table.
func (d *display) rewind() (code string) {
	if d.drawn > 0 {
		code = fmt.Sprintf(cursorUp, d.drawn)
		d.drawn = 0
	}
	return code
}

func (d *display) event(at time.Duration, text string) {
	if d.terminal {
		fmt.Fprint(d.out, d.rewind()+eraseBelow)
	}
	fmt.Fprintf(d.out, "%5.1fs  %s\n", at.Seconds(), text)
}

func (d *display) frame(at time.Duration, s Snapshot, last bool) {
	switch {
	case d.terminal:
		lines := table(at, s)
		fmt.Fprint(d.out, d.rewind()+noWrap+strings.Join(lines, eraseLine+"\n")+eraseLine+"\n"+wrap)
		d.drawn = len(lines)
	case last || at >= d.nextLine && at >= time.Second:
		d.nextLine = at.Truncate(time.Second) + time.Second
		var waiting []string
		for _, n := range s.Nodes {
			if n.Parent != "" {
				waiting = append(waiting, fmt.Sprintf("%s %s", n.Name, waitingText(n)))
			}
		}
		fmt.Fprintf(d.out, "%5.1fs    sent %4d, arrived %4d; waiting: %s\n", at.Seconds(), s.Sent, s.Arrived, strings.Join(waiting, ", "))
	}
}

func table(at time.Duration, s Snapshot) []string {
	const row = "  %-10s %-11s %7v %5v %8v  %s"
	lines := []string{"", fmt.Sprintf(row, "NODE", "ITS LINK", "PACKETS", "LOST", "WAITING", "")}
	for _, n := range s.Nodes {
		if n.Parent != "" {
			bar := strings.Repeat("#", int(min(n.Waiting()/readingsPerBar, barWidth)))
			lines = append(lines, fmt.Sprintf(row, n.Name, s.linkText(n), n.Uplink.Up.Packets, n.Uplink.Up.Lost, waitingText(n), bar))
		}
	}
	return append(lines, fmt.Sprintf("%5.1fs  %s sent, %d arrived at the top", at.Seconds(), plural.Count(s.Sent, "reading"), s.Arrived))
}

func waitingText(n Node) string {
	if !n.Runs {
		return "off"
	}
	return fmt.Sprint(n.Waiting())
}

func (s Snapshot) linkText(n Node) string {
	for _, parent := range s.Nodes {
		if parent.Name == n.Parent && !parent.Runs {
			return "no " + string(parent.Name)
		}
	}
	switch {
	case !n.Runs:
		return "stopped"
	case n.Uplink.Cut:
		return "cut"
	case n.Status.Upstreams[0].State != forward.Up:
		return "connecting"
	}
	return "up"
}

func (d *display) interrupted() {
	fmt.Fprintln(d.out, "\nInterrupted. The nodes are stopped and their files are removed.")
}

func (d *display) conclude(s Snapshot) {
	var radio Traffic
	var uplink Link
	for _, n := range s.Nodes {
		if n.Uplink.Lossy {
			radio.add(n.Uplink.Up)
		} else if n.Parent != "" {
			uplink = n.Uplink
		}
	}
	fmt.Fprintln(d.out)
	for _, figure := range []struct {
		name    string
		value   int
		meaning string
	}{
		{"readings sent", s.Sent, "by the meters, each with its own number"},
		{"arrived", s.Arrived, "found by that number in the top node's output"},
		{"missing", s.Missing(), ""},
		{"twice", s.Twice, ""},
		{"packets in", s.In.Packets, "from the meters: one a reading, and templates"},
		{"packets by radio", radio.Packets, fmt.Sprintf("from the gateways; %d of them were lost", radio.Lost)},
		{"packets out", uplink.Up.Packets, fmt.Sprintf("from the hub, which merges them; %d came back", uplink.Down.Packets)},
		{"bytes in", s.In.Bytes, "UDP payload of the packets in"},
		{"bytes out", uplink.Up.Bytes, "of the packets out, with meter, time and DTLS added"},
	} {
		fmt.Fprintln(d.out, strings.TrimRight(fmt.Sprintf("  %-16s %6d  %s", figure.name, figure.value, figure.meaning), " "))
	}
	fmt.Fprintln(d.out, "\nPackets were counted on the links, so handshakes and resends are included.")
	if s.Check() == nil {
		fmt.Fprintln(d.out, "Every reading arrived exactly once.")
	}
}

func (t *Traffic) add(other Traffic) {
	t.Packets += other.Packets
	t.Bytes += other.Bytes
	t.Lost += other.Lost
}
