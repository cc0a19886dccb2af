// Package demo runs a small mesh of real nodes on loopback, puts it through two
// outages, and counts what arrives. Mesh is the nodes, meters and links; Run is
// the script and what it shows.
package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/daemon"
	"github.com/tinyipfix/concentrator/internal/status"
	"github.com/tinyipfix/concentrator/internal/tools/simulate"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// Name is the name of one of the mesh's nodes.
type Name string

// The gateways receive from the meters and send to the hub, which sends to the top node.
const (
	Gateway1 Name = "gateway-1"
	Gateway2 Name = "gateway-2"
	Hub      Name = "hub"
	Top      Name = "top"
)

const (
	meterCount       = 16
	radioPacketSize  = 102
	uplinkPacketSize = 1200
)

// The intervals are far shorter than a real mesh's, to fit a few seconds.
const (
	commonConfig = `
node: {name: %[1]s}
buffer: {path: %[1]s.db, max_size: 4MiB, commit_interval: 200ms}
`
	meterListener = `listen: [{url: "udp://127.0.0.1:0"}]
`
	childListener = `listen: [{url: "dtls://127.0.0.1:0", psk_file: %s-children.psk}]
`
	parentUpstream = `upstreams:
  - name: %s
    url: dtls://%s
    psk_file: %s.psk
    delivery: acknowledged
    packet_size: %d
    max_delay: 1s
    rate: 16KiB/s
`
	topUpstream = `upstreams: [{name: output, url: stdout}]
`
)

// member is a node, running or not.
type member struct {
	name, parent Name
	config       string
	// uplink leads to the parent. The top has none.
	uplink *relay

	// These belong to the node's current run. Mesh.mu guards node, which is nil between runs.
	node   *daemon.Node
	addr   netip.AddrPort
	cancel context.CancelFunc
	ended  chan error
}

type meter struct {
	*simulate.Meter
	socket  *net.UDPConn
	gateway Name
}

// Mesh is three tiers of nodes in a temporary folder. It is safe for concurrent
// use, with one Measure at a time.
type Mesh struct {
	dir string
	// http is where the hub serves its page, or empty.
	http    string
	members []*member // Children come before their parents.
	meters  []meter
	tally   tally

	// switching is held while a node starts or stops. It is taken before mu.
	switching sync.Mutex
	mu        sync.Mutex
}

// Open starts every node. With an address, the meters have names and the hub serves
// its page there. The caller must Close the mesh.
func Open(http string) (*Mesh, error) {
	dir, err := os.MkdirTemp("", "concentrator-demo-")
	if err != nil {
		return nil, fmt.Errorf("%w; set TMPDIR to a folder that can be written", err)
	}
	m := &Mesh{dir: dir, http: http, members: []*member{
		{name: Gateway1, parent: Hub}, {name: Gateway2, parent: Hub}, {name: Hub, parent: Top}, {name: Top},
	}}
	if err := m.open(); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func (m *Mesh) open() error {
	dialects := tinyipfix.Dialects()
	for i := range meterCount {
		socket, err := listenOnLoopback()
		if err != nil {
			return err
		}
		gateway := Gateway1
		if i >= meterCount/2 {
			gateway = Gateway2
		}
		m.meters = append(m.meters, meter{simulate.NewMeter(uint32(i+1), dialects[i%len(dialects)], 1), socket, gateway})
	}
	for i, n := range m.members {
		if err := m.configure(n, uint64(i)); err != nil {
			return err
		}
	}
	for _, n := range slices.Backward(m.members) {
		if err := m.Start(n.name); err != nil {
			return err
		}
	}
	return nil
}

// configure makes a node's key, its link and the text of its config.
func (m *Mesh) configure(n *member, seed uint64) (err error) {
	listener, packetSize := fmt.Sprintf(childListener, n.name), uplinkPacketSize
	if n.parent == Hub {
		listener, packetSize = meterListener, radioPacketSize
	}
	n.config = fmt.Sprintf(commonConfig, n.name) + listener
	if n.name == Top {
		n.config += topUpstream + simulate.Script{Elements: simulate.Elements()}.ElementsYAML()
		return nil
	}
	if m.http != "" {
		n.config += m.pageConfig(n.name)
	}
	n.uplink, err = newRelay(n.parent == Hub, seed)
	if err != nil {
		return err
	}
	n.config += fmt.Sprintf(parentUpstream, n.parent, n.uplink.addr, n.name, packetSize)
	return credentials.Folder(m.dir).AddPSKs(string(n.parent)+"-children.psk", []string{string(n.name)})
}

// Close stops every node and removes the folder. Snapshot still works afterwards.
func (m *Mesh) Close() error {
	var errs []error
	for _, n := range m.members {
		errs = append(errs, m.Stop(n.name))
	}
	for _, n := range m.members {
		if n.uplink != nil {
			n.uplink.close()
		}
	}
	for _, meter := range m.meters {
		errs = append(errs, meter.socket.Close())
	}
	return errors.Join(append(errs, os.RemoveAll(m.dir))...)
}

func (m *Mesh) member(name Name) *member {
	return m.members[slices.IndexFunc(m.members, func(n *member) bool { return n.name == name })]
}

// Start starts a node with its existing buffer, unless it is running.
func (m *Mesh) Start(name Name) error {
	m.switching.Lock()
	defer m.switching.Unlock()
	n := m.member(name)
	if n.node != nil {
		return nil
	}
	cfg, err := config.Parse(filepath.Join(m.dir, string(name)+".yaml"), []byte(n.config))
	if err != nil {
		return err
	}
	node, err := daemon.Open(cfg, daemon.Env{Log: zerolog.Nop(), Stdout: &m.tally})
	if err != nil {
		return fmt.Errorf("starting %s: %w", name, err)
	}
	_, bound, _ := strings.Cut(node.Status().Listeners[0].URL, "://")
	addr, err := netip.ParseAddrPort(bound)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- node.Run(ctx) }()
	m.mu.Lock()
	n.node, n.addr, n.cancel, n.ended = node, addr, cancel, ended
	m.mu.Unlock()
	if err != nil {
		return err
	}
	return m.eachLinkTo(name, func(r *relay) error { return r.connect(addr) })
}

// Stop stops a running node as SIGTERM does.
func (m *Mesh) Stop(name Name) error {
	m.switching.Lock()
	defer m.switching.Unlock()
	n := m.member(name)
	if n.node == nil {
		return nil
	}
	m.mu.Lock()
	n.node = nil
	m.mu.Unlock()
	n.cancel()
	if err := <-n.ended; err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return m.eachLinkTo(name, (*relay).refuse)
}

func (m *Mesh) eachLinkTo(parent Name, f func(*relay) error) error {
	var errs []error
	for _, n := range m.members {
		if n.parent == parent {
			errs = append(errs, f(n.uplink))
		}
	}
	return errors.Join(errs...)
}

// SetCut makes the link above a node silently drop everything, or restores it.
func (m *Mesh) SetCut(child Name, cut bool) {
	if link := m.member(child).uplink; link != nil {
		link.setCut(cut)
	}
}

// Measure makes the meters take turns to send the given total of readings, one every gap. If
// the context ends, it returns early without an error.
func (m *Mesh) Measure(ctx context.Context, readings int, gap time.Duration) error {
	tick := time.NewTicker(gap)
	defer tick.Stop()
	for sent, began := 0, time.Now(); sent < readings; sent++ {
		// A busy machine skips ticks, so the elapsed time decides how many readings are due.
		if time.Since(began) < time.Duration(sent)*gap {
			select {
			case <-ctx.Done():
				return nil
			case <-tick.C:
			}
		}
		if err := m.measure(sent % meterCount); err != nil {
			return err
		}
	}
	return nil
}

func (m *Mesh) measure(i int) error {
	meter := m.meters[i]
	gateway := m.member(meter.gateway)
	m.mu.Lock()
	to, runs := gateway.addr, gateway.node != nil
	m.mu.Unlock()
	send := func(message []byte, readings int) (err error) {
		if message != nil {
			m.tally.sending(i, len(message), readings)
			// A stopped gateway's port may be another program's by now.
			if runs {
				_, err = meter.socket.WriteToUDPAddrPort(message, to)
			}
		}
		return err
	}
	template, data := meter.Next(1)
	return errors.Join(send(template, 0), send(data, 1))
}

// Snapshot is the state of the mesh at one moment.
type Snapshot struct {
	Counts
	// Nodes has children before their parents.
	Nodes []Node
}

// Node is the state of one node. Status is empty unless it runs.
type Node struct {
	Name, Parent Name
	Runs         bool
	Status       status.Status
	Uplink       Link
}

// Waiting counts the readings that the node holds for its parent.
func (n Node) Waiting() uint64 {
	if !n.Runs {
		return 0
	}
	return n.Status.Upstreams[0].Backlog
}

// Snapshot returns the state of the mesh.
func (m *Mesh) Snapshot() Snapshot {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := Snapshot{Counts: m.tally.snapshot()}
	for _, n := range m.members {
		node := Node{Name: n.name, Parent: n.parent, Runs: n.node != nil}
		if node.Runs {
			node.Status = n.node.Status()
		}
		if n.uplink != nil {
			node.Uplink = n.uplink.state()
		}
		s.Nodes = append(s.Nodes, node)
	}
	return s
}
