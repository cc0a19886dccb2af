//go:build linux

package integration

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

var keepFormat = flag.Int("keep-format", 0, "first save a node's buffer as the sample of this format `version`")

const (
	formatSamples = repository + "/buffer/testdata/format-%v.db.gz"
	// Stored state knows meters by their addresses, so these are fixed.
	namedMeterAddress = "127.0.91.1:14739"
	heldMeterAddress  = "127.0.91.2:14739"
	sampleConfig      = onLoopback + quickBuffer + `node: {name: sample}
elements: [{name: level, pen: 32473, id: 104, type: unsigned8}]
aggregate: [{fields: [level], window: 10s, functions: [sum]}]
`
)

// awaitMeterAt waits while another run of the tests has the address.
func awaitMeterAt(t *testing.T, address string) *meter {
	m := &meter{t: t}
	eventually(t, "the address "+address, func() bool {
		m.conn, _ = (*namespace)(nil).listenUDP(netip.MustParseAddrPort(address))
		return m.conn != nil
	})
	t.Cleanup(func() { _ = m.conn.Close() })
	return m
}

// saveFormatSample stops a node that has one of everything in its buffer.
func saveFormatSample(t *testing.T, named, held *meter) {
	n := startNode(t, sampleConfig+"meters: [{address: '%s', id: 7, name: tank}]\n"+
		"upstreams: [{name: first, url: '%s', delivery: plain}, {name: second, url: '%s', delivery: plain}]", named, closedCollector(t), closedCollector(t))
	named.sendNumbered(n, 1000)
	held.next = 5000
	held.send(n, held.numbered(1, 1)...)
	child := startNode(t, onLoopback+quickBuffer+"node: {name: child}\nupstreams: [{url: '%s', delivery: acknowledged, max_delay: 50ms}]", n.urls[0])
	relayed := newMeter(t)
	relayed.write(child, numberTemplate)
	relayed.next = 1000
	relayed.sendNumbered(child, 10)
	child.awaitDrained(10)
	eventually(t, "the start of a window", func() bool { return now()%10 == 0 })
	named.send(n, templateMessage(129, field{exampleEnterprise, 104, 1}), dataMessage(129, 1000, []byte{20, 22}))
	n.awaitAccepted(1012)
	n.stop()
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err := w.Write(n.bufferFile())
	must(t, errors.Join(err, w.Close()))
	must(t, os.WriteFile(fmt.Sprintf(formatSamples, *keepFormat), packed.Bytes(), 0o644))
}

func TestNodeCarriesOnFromEveryFormat(t *testing.T) {
	t.Parallel()
	named, held := awaitMeterAt(t, namedMeterAddress), awaitMeterAt(t, heldMeterAddress)
	if *keepFormat > 0 {
		saveFormatSample(t, named, held)
	}
	samples, err := filepath.Glob(fmt.Sprintf(formatSamples, "*"))
	if must(t, err); len(samples) == 0 {
		t.Fatal("there is no sample")
	}
	for _, sample := range samples {
		packed, err := os.ReadFile(sample)
		must(t, err)
		unpacked, err := gzip.NewReader(bytes.NewReader(packed))
		must(t, err)
		file, err := io.ReadAll(unpacked)
		must(t, err)
		// This config has no name for the meter.
		n := newNode(t, sampleConfig+"upstreams: [{name: first, url: 'file://"+jsonFile+"'}, {name: second, url: stdout}]")
		n.write("buffer.db", string(file))
		n.start()
		named.next = 2000
		named.sendNumbered(n, 1)
		held.send(n, numberTemplate)

		want := append(span(0, 1010), 2000, 5000)
		lines := n.lines(jsonFile, len(want)+1)
		summary := slices.IndexFunc(lines, func(l line) bool { return string(l.Values["level_sum"]) == "42" })
		if summary < 0 {
			t.Fatalf("%s: the open window is lost", sample)
		}
		equalLists(t, sample, lineNumbers(t, slices.Delete(lines, summary, summary+1)), want)
		equal(t, "the name of the first meter", n.namedLines()[0].Name, "tank")
		equal(t, "damage reported", len(n.logged("damaged")), 0)
		n.stop()
	}
}
