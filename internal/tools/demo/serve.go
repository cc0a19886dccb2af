package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/tinyipfix/concentrator/internal/status/web"
	"github.com/tinyipfix/concentrator/internal/tools/simulate"
)

var meterNames = [meterCount]string{
	"attic", "bedroom", "cellar", "garage", "hall", "kitchen", "library", "office",
	"barn", "beehive", "dairy", "greenhouse", "henhouse", "orchard", "pump-house", "stable",
}

// Each meter sends once a second, and the same things go wrong every minute.
const (
	cycleSeconds = 60
	flakyMeter   = 9
	cutAt        = 15
	restoredAt   = 30
	quietAt      = 35
)

var cycle = map[int]string{
	cutAt:      "The uplink is cut. Readings wait in the hub's buffer.",
	restoredAt: "The uplink is back. The hub sends what has waited.",
	quietAt:    "The meter in the " + meterNames[flakyMeter] + " falls silent for a while.",
}

// pageConfig returns what a node needs for the hub's page to show something.
func (m *Mesh) pageConfig(name Name) string {
	if name == Hub {
		return fmt.Sprintf("admin: {http: %q}\n", m.http) + simulate.Script{Elements: simulate.Elements()}.ElementsYAML()
	}
	text := "meters:\n"
	for i, meter := range m.meters {
		if meter.gateway == name {
			text += fmt.Sprintf("  - {address: '%s', id: %d, name: %s}\n", meter.socket.LocalAddr(), i+1, meterNames[i])
		}
	}
	return text
}

// Serve runs the mesh, with the hub's status page on an address, until the context
// ends.
func Serve(ctx context.Context, out io.Writer, address string) error {
	if !web.Built {
		return errors.New("this is the lite build, which has no HTTP server; leave --http out, or install the full build")
	}
	if _, _, err := net.SplitHostPort(address); err != nil {
		return fmt.Errorf("--http takes HOST:PORT, such as 127.0.0.1:9739, not %q", address)
	}
	mesh, err := Open(address)
	if err != nil {
		return err
	}
	d := &display{out: out}
	nodes := mesh.Snapshot().Nodes
	d.introduce()
	hub := nodes[slices.IndexFunc(nodes, func(n Node) bool { return n.Name == Hub })]
	fmt.Fprintf(out, "The hub's status page is at %s until Ctrl-C.\n\n", hub.Status.Page)
	if err := errors.Join(mesh.repeat(ctx, d), mesh.Close()); err != nil {
		return err
	}
	d.interrupted()
	return nil
}

func (m *Mesh) repeat(ctx context.Context, d *display) error {
	ticker := time.NewTicker(time.Second / meterCount)
	defer ticker.Stop()
	for turn, began := 0, time.Now(); ; turn++ {
		meter, second := turn%meterCount, turn/meterCount%cycleSeconds
		if meter == 0 && cycle[second] != "" {
			m.SetCut(Hub, second == cutAt)
			d.event(time.Since(began), cycle[second])
		}
		if meter != flakyMeter || second < quietAt {
			if err := m.measure(meter); err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}
