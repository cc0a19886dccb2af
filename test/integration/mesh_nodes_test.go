//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// keyFolder holds what "keygen" has made.
type keyFolder struct {
	t   testing.TB
	dir string
}

// newPSKs makes a key for each identity, and the list for their parents.
func newPSKs(t testing.TB, identities ...string) keyFolder {
	t.Helper()
	k := keyFolder{t, t.TempDir()}
	k.keygen(append([]string{"psk"}, identities...)...)
	return k
}

func (k keyFolder) addCertificates(names ...string) {
	k.t.Helper()
	k.keygen("ca")
	k.keygen(append([]string{"cert"}, names...)...)
}

func (k keyFolder) keygen(args ...string) {
	k.t.Helper()
	if out := cli(k.t, nil, append([]string{"keygen", "--dir", k.dir}, args...)...); out.code != 0 {
		k.t.Fatalf("keygen: %+v", out)
	}
}

func (k keyFolder) path(name string) string { return filepath.Join(k.dir, name) }

func (k keyFolder) read(name string) string {
	k.t.Helper()
	text, err := os.ReadFile(k.path(name))
	must(k.t, err)
	return string(text)
}

func (k keyFolder) hexKey(identity string) string {
	k.t.Helper()
	return strings.TrimSpace(strings.TrimPrefix(k.read(identity+".psk"), identity+":"))
}

// psk and certificate return keys of a listener's or an upstream's entry.
func (k keyFolder) psk(name string) string { return fmt.Sprintf("psk_file: '%s'", k.path(name+".psk")) }

func (k keyFolder) certificate(name string) string {
	return fmt.Sprintf("cert_file: '%s', key_file: '%s', ca_file: '%s'", k.path(name+".crt"), k.path(name+".key"), k.path("ca.crt"))
}

// listener returns the config of a DTLS listener for all the keys. Its port stays
// the same over restarts.
func (k keyFolder) listener() string {
	k.t.Helper()
	return fmt.Sprintf("listen: [{url: 'dtls://%s', %s, connection_id: true}]\n", unusedPort(k.t), k.psk("children"))
}

// uplink returns the config of a named node's acknowledged upstream over DTLS.
func (k keyFolder) uplink(name string, parent fmt.Stringer, more string) string {
	return fmt.Sprintf("node: {name: %s}\nupstreams: [{name: parent, url: 'dtls://%s', %s, delivery: acknowledged, %s}]\n",
		name, parent, k.psk(name), more)
}

// briskly is the rest of an upstream's entry where pace does not matter.
const briskly = "max_delay: 50ms, rate: 128KiB/s"

// startTop starts a parent that writes what its children send to jsonFile.
func (k keyFolder) startTop() *node {
	k.t.Helper()
	return startNode(k.t, "%s", k.listener()+quickBuffer+toJSONFile)
}

// startGateway starts a child that hears meters.
func (k keyFolder) startGateway(name string, parent fmt.Stringer, more string) *node {
	k.t.Helper()
	return startNode(k.t, "%s", onLoopback+quickBuffer+k.uplink(name, parent, more))
}

// meshStatus is what "status --json" says of the links between concentrators.
type meshStatus struct {
	Listeners []struct {
		Sessions int `json:"sessions"`
	} `json:"listeners"`
	Children []struct {
		Name       string `json:"name"`
		Identity   string `json:"identity"`
		Address    string `json:"address"`
		Readings   int    `json:"readings"`
		Duplicates int    `json:"duplicates"`
		Cloned     bool   `json:"cloned"`
	} `json:"children"`
	Upstreams []struct {
		URL        string  `json:"url"`
		State      string  `json:"state"`
		Backlog    int     `json:"backlog"`
		BacklogAge float64 `json:"backlog_age_seconds"`
		DrainTime  float64 `json:"drain_seconds"`
		RoundTrip  float64 `json:"round_trip_seconds"`
		Resends    int     `json:"resends"`
	} `json:"upstreams"`
}

func (n *node) statusOutput(flags ...string) string {
	n.t.Helper()
	out := cli(n.t, nil, append([]string{"status", "--config", n.path("config.yaml")}, flags...)...)
	if out.code != 0 && out.code != 2 { // 2 says that the status lists problems.
		n.t.Fatalf("status: %+v", out)
	}
	return out.stdout
}

func (n *node) meshStatus() (s meshStatus) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(n.statusOutput("--json")), &s))
	return s
}

func (n *node) awaitMesh(what string, condition func(meshStatus) bool) (s meshStatus) {
	n.t.Helper()
	if !poll(func() bool { s = n.meshStatus(); return condition(s) }) {
		n.t.Fatalf("waited in vain for %s; the status is %+v", what, s)
	}
	return s
}

// awaitNoBacklog is for a node whose count of accepted readings is not known.
func (n *node) awaitNoBacklog() {
	n.t.Helper()
	n.await("an empty backlog", func(s status) bool { return s.Upstreams[0].Backlog == 0 })
}

// finalLines returns a node's file once it has written all that it has stored.
func (n *node) finalLines(count int) []line {
	n.t.Helper()
	n.lines(jsonFile, count)
	n.awaitNoBacklog()
	return n.lines(jsonFile, count)
}

// expectNumbered checks that a node's file has readings 0 to count-1, once each.
func (n *node) expectNumbered(count int) {
	n.t.Helper()
	equalLists(n.t, "readings", lineNumbers(n.t, n.finalLines(count)), span(0, count))
}

func linesByMeter(lines []line) map[uint32][]line {
	meters := map[uint32][]line{}
	for _, l := range lines {
		meters[l.Meter] = append(meters[l.Meter], l)
	}
	return meters
}

func expectText(t testing.TB, what, got string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(got, text) {
			t.Errorf("%s lacks %q:\n%s", what, text, got)
		}
	}
}
