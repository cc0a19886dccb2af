//go:build linux

package integration

import (
	"encoding/hex"
	"strings"
	"testing"
)

const (
	exampleTemplate = "04 17 00  02 14  80 03  0195 0004  0142 0004  8064 0002 00007ed9"
	exampleData     = "08 19 00  80 16  00000007 6553f100 0866  00000008 6553f100 fdf3"
	temperature     = "elements: [{name: temperature, id: 100, type: signed16, scale: 0.01, unit: Cel}]\n"
)

var temperatureField = field{exampleEnterprise, 100, 2}

func TestExampleMessagesAreWrittenByteForByte(t *testing.T) {
	t.Parallel()
	c, seven, eight := newCollector(t), newMeter(t), newMeter(t)
	// The packet has room for just these two readings, so it leaves when it has both.
	n := startNode(t, onLoopback+quickBuffer+`
node: {announce: off}
upstreams: [{url: '%s', delivery: plain, packet_size: 25, max_delay: 1h}]
meters: [{address: '%s', id: 7}, {address: '%s', id: 8}]`, c, seven, eight)
	template := templateMessage(200, timeField, temperatureField)
	seven.send(n, template, dataMessage(200, 0, unhex(t, "6553f100 0866")))
	eight.send(n, template, dataMessage(200, 0, unhex(t, "6553f100 fdf3")))
	c.awaitCount(2)
	expectExamplePackets(t, c)
}

func TestExampleMessagesAreReadAndPassedOnUnchanged(t *testing.T) {
	t.Parallel()
	c, child := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+temperature+`
upstreams: [{url: '%s', `+plainAndQuick+`}, {url: 'file://`+jsonFile+`'}]
meters: [{address: '%s', concentrator: true}]`, c, child)
	child.send(n, unhex(t, exampleTemplate), unhex(t, exampleData))
	n.lines(jsonFile, 2)
	equal(t, "JSON", n.read(jsonFile), `{"time":"2023-11-14T22:13:20Z","meter":7,"values":{"temperature":21.5}}
{"time":"2023-11-14T22:13:20Z","meter":8,"values":{"temperature":-5.25}}
`)
	c.awaitCount(2)
	expectExamplePackets(t, c)
}

func expectExamplePackets(t *testing.T, c *collector) {
	t.Helper()
	packets, _ := c.received()
	var got []string
	for _, p := range packets {
		got = append(got, hex.EncodeToString(p.data))
	}
	equalLists(t, "packets", got, []string{strings.ReplaceAll(exampleTemplate, " ", ""), strings.ReplaceAll(exampleData, " ", "")})
}

func TestMeterCannotClaimAnotherMetersID(t *testing.T) {
	t.Parallel()
	c, m := newCollector(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toCollector+"meters: [{address: '%s', id: 99}]", c, m)
	m.send(n, unhex(t, exampleTemplate), unhex(t, exampleData))
	for _, r := range c.awaitCount(2) {
		equal(t, "meter", r.meter(), 99)
	}
}

// The other tests lean on the decoder, so it must be seen to refuse.
func TestStrictDecoderRefusesWhatTheRFCDoes(t *testing.T) {
	t.Parallel()
	const reading = " 00000007 6553f100 0866"
	for _, c := range []struct{ message, want string }{
		{"08 0f 02  80 0c" + reading, ""},
		{"48 10 0002  80 0c" + reading, ""},
		{"08 0c 02  80 0c" + reading, "Length"},
		{"08 0f 01  80 0c" + reading, "sequence number"},
		{"48 10 0102  80 0c" + reading, "sequence number"},
		{"00 0f 02  80 0c" + reading, "does not announce"},
		{"08 0f 02  81 0c" + reading, "does not announce"},
		{"bc 10 02 82  81 0c" + reading, "does not announce"},
		{"bc 10 02 81  81 0c" + reading, "no template"},
		{"fc 11 0002 81  81 0c" + reading, "no template"},
		{"08 0f 02  80 0d" + reading, "overruns"},
		{"08 10 02  80 0d" + reading + "01", "within a record"},
		{"08 17 02  80 0c" + reading + "02 08 81 01 0001 0004", "templates and data"},
		{"04 0b 02  02 08 80 01 0001 0004", "redefined"},
		{"04 0b 02  02 08 81 02 0001 0004", "cut short"},
		{"04 0b 02  02 08 81 01 0001 ffff", "fixed length"},
	} {
		var s session
		for _, good := range []string{exampleTemplate, exampleData} {
			_, err := s.decode(unhex(t, good))
			must(t, err)
		}
		_, err := s.decode(unhex(t, c.message))
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.message, err, c.want)
		}
	}
}
