//go:build linux

package main

import (
	"fmt"
	"io"
	"math"
	"strings"
)

// report prints Markdown tables of what was measured.
func (b *bench) report(w io.Writer) {
	m := b.median
	cpu := func(name string, rate int) float64 { return m(figure("cpu", name, rate)) }
	fmt.Fprint(w, "| System | CPU µs at 1,000/s | at 10,000/s | Anonymous MiB | RSS MiB |\n|---|--:|--:|--:|--:|\n")
	for _, s := range systems {
		if cpu(s.name, 1000) > 0 {
			fmt.Fprintf(w, "| %s | %.1f | %.1f | %.1f | %.1f |\n", s.name, cpu(s.name, 1000), cpu(s.name, 10000),
				m(figure("anon", s.name, 1000)), m(figure("rss", s.name, 1000)))
		}
	}

	fmt.Fprint(w, "\n| Figure | Measured |\n|---|---|\n")
	ratio := func(what string, ours, theirs float64) {
		if ours > 0 && theirs > 0 {
			fmt.Fprintf(w, "| %s | %.2f (%.3g / %.3g µs) |\n", what, ours/theirs, ours, theirs)
		}
	}
	value := func(what, name string) {
		if len(b.figures[name]) > 0 {
			fmt.Fprintf(w, "| %s | %.3g |\n", what, m(name))
		}
	}
	base := cpu(us, 10000)
	drain := m(figure("drain", us, drainSize/10))
	ratio("CPU at 1,000/s, to Mosquitto's", cpu(us, 1000), cpu(mosquitto.name, 1000))
	ratio("CPU at 10,000/s, to the plain loop's", base, cpu(plainLoop.name, 10000))
	ratio("CPU at 10,000/s, to nfcapd's", base, cpu(nfcapd.name, 10000))
	if ours, plain := m(figure("peak", us, 0)), m(figure("peak", plainLoop.name, 0)); plain > 0 {
		fmt.Fprintf(w, "| Highest loss-free rate, to the plain loop's | %.2f (%.0f / %.0f a second) |\n", ours/plain, ours, plain)
	}
	ratio("CPU draining a backlog, to NATS's", drain, m(figure("drain", natsLeaf.name, drainSize/10)))
	value("Uplink bytes per reading", "uplink")
	value("Disk bytes per reading", "disk")
	value("Anonymous MiB, no backlog", figure("anon", us, 1000))
	value("Anonymous MiB, 10 million readings", "anon backlog")
	value("Flash writes, MB a day", "wear")
	value("Bytes written when idle", "idle writes")
	value("Idle CPU, % of a core", "idle cpu")
	ratio("CPU with ten times the meters", cpu(variants[0].name, 10000), base)
	ratio("CPU with ten times the backlog", m(figure("drain", us, drainSize)), drain)
	ratio("CPU with ten upstreams, per delivery", cpu(variants[1].name, 10000)/10, base)

	for _, s := range variants[2:] {
		if cost := cpu(s.name, 10000); cost > 0 {
			fmt.Fprintf(w, "| CPU at 10,000/s with %s | %.2f µs, %.2f times that without |\n", s.name, cost, cost/base)
		}
	}
	if passed := m("wear by write calls"); passed > 0 {
		fmt.Fprintf(w, "| Of the flash writes, what the node itself passes to write calls | %.0f MB a day |\n", passed)
	}
	if m("rss backlog") > 0 {
		fmt.Fprintf(w, "| RSS with 10 million readings | %.1f MiB |\n| Anonymous memory after taking them in at full speed | %.1f MiB |\n",
			m("rss backlog"), m("anon flooded"))
	}
}

// chart draws CPU per reading as bars, one panel per rate.
func (b *bench) chart() string {
	const width, label, rowHeight = 640, 150, 24
	var svg strings.Builder
	panelHeight := (len(systems) + 2) * rowHeight
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="13" fill="#222">`+"\n"+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", width, len(rates)*panelHeight)
	for i, rate := range rates {
		y, most := i*panelHeight+rowHeight, 0.0
		for _, s := range systems {
			most = math.Max(most, b.median(figure("cpu", s.name, rate)))
		}
		fmt.Fprintf(&svg, `<text x="12" y="%d" font-weight="bold">CPU microseconds per reading at %d,000 a second (less is better)</text>`+"\n", y, rate/1000)
		for _, s := range systems {
			y += rowHeight
			cost, fill := b.median(figure("cpu", s.name, rate)), "#9aa5b1"
			if s.name == us {
				fill = "#0b7a5b"
			}
			length := cost / math.Max(most, 1) * (width - label - 70)
			fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="17" fill="%s"/>`+
				`<text x="%.0f" y="%[2]d">%.1[9]f</text>`+"\n", label-8, y, s.name, label, y-13, length, fill, label+length+6, cost)
		}
	}
	return svg.String() + "</svg>\n"
}
