//go:build linux && compat

package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// releases lists every released commit. Each is built from the git history.
var releases = []string{"5da9063"}

const module = "github.com/tinyipfix/concentrator"

// release is a released commit's source and binary.
type release struct{ dir, program string }

func TestReleasesStayCompatible(t *testing.T) {
	lite := filepath.Join(t.TempDir(), "lite")
	runIn(t, repository, "go", "build", "-buildvcs=false", "-tags", "lite", "-o", lite, "./cmd/concentrator")
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			r := buildRelease(t, commit)
			for name, check := range map[string]func(*testing.T){
				"Go API":             r.checkAPI,
				"commands and flags": r.checkFlags,
				"status and metrics": r.checkStatusAndMetrics,
				"configs":            func(t *testing.T) { r.checkConfigs(t, lite) },
				"buffer":             r.checkBuffer,
				"state file":         r.checkStateFile,
				"as child":           func(t *testing.T) { checkLink(t, r.program, program) },
				"as parent":          func(t *testing.T) { checkLink(t, program, r.program) },
				"as parent of lite":  func(t *testing.T) { checkLink(t, lite, r.program) },
				"as child of lite":   func(t *testing.T) { checkLink(t, r.program, lite) },
			} {
				t.Run(name, func(t *testing.T) {
					t.Parallel()
					check(t)
				})
			}
		})
	}
}

// runIn returns the standard output of a command that must succeed.
func runIn(t *testing.T, dir, name string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &stderr, append(os.Environ(), "CGO_ENABLED=0")
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, &stderr)
	}
	return string(out)
}

func buildRelease(t *testing.T, commit string) release {
	t.Helper()
	r := release{dir: t.TempDir(), program: filepath.Join(t.TempDir(), "concentrator")}
	archive := filepath.Join(t.TempDir(), "source.tar")
	runIn(t, repository, "git", "archive", "--output", archive, commit)
	runIn(t, r.dir, "tar", "-xf", archive)
	runIn(t, r.dir, "go", "build", "-buildvcs=false", "-o", r.program, "./cmd/concentrator")
	return r
}

func startProgram(t *testing.T, program, config string, args ...any) *node {
	t.Helper()
	n := newNode(t, config, args...)
	n.program = program
	n.start()
	return n
}

// restartAs stops a node, and starts another binary on its files.
func (n *node) restartAs(program string) {
	n.t.Helper()
	n.stop()
	n.program = program
	n.start()
}

func (r release) checkAPI(t *testing.T) {
	apidiff := testenv.Tool(t, "apidiff")
	before, after := filepath.Join(t.TempDir(), "before"), filepath.Join(t.TempDir(), "after")
	runIn(t, r.dir, apidiff, "-m", "-w", before, module)
	runIn(t, repository, apidiff, "-m", "-w", after, module)
	equal(t, "incompatible changes", runIn(t, repository, apidiff, "-m", "-incompatible", before, after), "")
}

// expectAll checks that nothing of a release's list is gone.
func expectAll(t *testing.T, what string, released, present []string) {
	t.Helper()
	if len(released) == 0 {
		t.Fatalf("found no %s in the release", what)
	}
	for _, item := range released {
		if !slices.Contains(present, item) {
			t.Errorf("%s: %q is gone", what, item)
		}
	}
}

func (r release) checkFlags(t *testing.T) {
	expectAll(t, "commands and flags", listFlags(t, r.program), listFlags(t, program))
}

var (
	commandSection = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	flagLine       = regexp.MustCompile(`(?m)^ +((?:-\w, )?--[\w-]+)`)
)

// listFlags returns each flag after the words of its command, from the help texts.
func listFlags(t *testing.T, program string, words ...string) (flags []string) {
	help := runIn(t, ".", program, append(slices.Clone(words), "--help")...)
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		flags = append(flags, strings.Join(words, " ")+" "+match[1])
	}
	if section := commandSection.FindStringSubmatch(help); section != nil {
		for line := range strings.Lines(section[1]) {
			flags = append(flags, listFlags(t, program, append(slices.Clone(words), strings.Fields(line)[0])...)...)
		}
	}
	return flags
}

func (r release) checkStatusAndMetrics(t *testing.T) {
	parent := startNode(t, onLoopback+quickBuffer+toJSONFile)
	names := func(program string) (keys, metrics []string) {
		n := startProgram(t, program, onLoopback+quickBuffer+"admin: {http: '127.0.0.1:0'}\n"+
			"rules: [{name: r, drop_fields: [32473/1]}]\nupstreams: [{name: up, url: '%s', delivery: acknowledged, max_delay: 50ms}]", parent.urls[0])
		child := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: '%s', delivery: acknowledged, max_delay: 50ms}]", n.urls[0])
		newMeter(t).sendNumbered(n, 1)
		newMeter(t).sendNumbered(child, 1)
		n.awaitDrained(2)
		var status overview
		text := n.statusOutput("--json")
		must(t, json.Unmarshal([]byte(text), &status))
		for series := range scrapeMetrics(t, status.Page) {
			name, _, _ := strings.Cut(series, "{")
			metrics = append(metrics, name)
		}
		return slices.Concat(jsonKeys("status", []byte(text)), jsonKeys("meters", []byte(n.askTo("meters", "--json").stdout))), metrics
	}
	releasedKeys, releasedMetrics := names(r.program)
	keys, metrics := names(program)
	expectAll(t, "JSON keys", releasedKeys, keys)
	expectAll(t, "metrics", releasedMetrics, metrics)
}

// jsonKeys returns the path of every key in a JSON value.
func jsonKeys(path string, value json.RawMessage) (paths []string) {
	var object map[string]json.RawMessage
	var list []json.RawMessage
	if json.Unmarshal(value, &object) == nil {
		for key, inner := range object {
			paths = append(paths, path+"."+key)
			paths = append(paths, jsonKeys(path+"."+key, inner)...)
		}
	} else if json.Unmarshal(value, &list) == nil {
		for _, item := range list {
			paths = append(paths, jsonKeys(path+"[]", item)...)
		}
	}
	return paths
}

// commentedKey finds the settings that a shipped config shows as comments.
var commentedKey = regexp.MustCompile(`(?m)^( *)# ( *(?:- |[a-z_]+:))`)

func (r release) checkConfigs(t *testing.T, lite string) {
	keys := newPSKs(t, "gateway-1", "router-1")
	for name, checker := range map[string]string{
		"config.example.yaml": program, "packaging/debian/config.yaml": program, "packaging/openwrt/config.yaml": lite,
	} {
		shipped, err := os.ReadFile(filepath.Join(r.dir, name))
		must(t, err)
		for _, text := range [][]byte{shipped, commentedKey.ReplaceAll(shipped, []byte("$1$2"))} {
			must(t, os.WriteFile(keys.path("config.yaml"), text, 0o600))
			runIn(t, ".", checker, "check", "--config", keys.path("config.yaml"))
		}
	}
}

// checkBuffer has the release leave a backlog, a template, a meter's name, held data,
// an open window, a counter's last value and a child's position.
func (r release) checkBuffer(t *testing.T) {
	named, held, relayed := newMeter(t), newMeter(t), newMeter(t)
	base := fmt.Sprintf("listen: [{url: 'udp://%s'}]\n", unusedPort(t)) + quickBuffer + "node: {name: sample}\n" +
		"elements: [{name: energy, pen: 32473, id: 104, type: unsigned16}]\n" +
		"aggregate: [{fields: [energy], window: 10s, functions: [increase]}]\n"
	n := startProgram(t, r.program, base+"meters: [{address: '%s', id: 7, name: tank}]\n"+
		"upstreams: [{name: file, url: '%s', delivery: acknowledged}]", named, closedCollector(t))
	named.sendNumbered(n, 1000)
	held.next = 5000
	held.send(n, held.numbered(1, 1)...)

	// The child's copy goes back to before it was told of the first ten readings.
	child := startProgram(t, r.program, onLoopback+quickBuffer+"upstreams: [{name: up, url: '%s', delivery: acknowledged}]", closedCollector(t))
	relayed.write(child, numberTemplate)
	relayed.next = 1000
	relayed.sendNumbered(child, 10)
	child.awaitAccepted(10)
	child.stop()
	unconfirmed := child.bufferFile()
	child.configure(onLoopback+quickBuffer+"upstreams: [{name: up, url: '%s', delivery: acknowledged, max_delay: 50ms}]", n.urls[0])
	child.start()
	child.awaitNoBacklog()
	child.stop()
	child.write("buffer.db", string(unconfirmed))

	eventually(t, "the start of a window", func() bool { return now()%10 == 0 })
	named.send(n, templateMessage(129, field{exampleEnterprise, 104, 2}), dataMessage(129, 1000, be16(5000, 5020)))
	n.awaitAccepted(1012)
	n.configure(base+toJSONFile+"meters: [{address: '%s', id: 7}]", named) // The name is now in the buffer only.
	n.restartAs(program)
	n.lines(jsonFile, 1010) // The meter loses its name with its next reading.

	named.send(n, dataMessage(129, 1002, be16(5042)))
	named.next = 1010
	named.sendNumbered(n, 1)
	held.send(n, numberTemplate)
	child.start()
	child.awaitNoBacklog()

	var readings []line
	var increase float64
	poll(func() bool {
		readings, increase = nil, 0
		for _, l := range parseLines(t, n.read(jsonFile)) {
			var part float64
			if json.Unmarshal(l.Values["energy_increase"], &part) == nil {
				increase += part
			} else {
				readings = append(readings, l)
			}
		}
		return increase >= 42 && len(readings) >= 1012
	})
	equal(t, "increase", increase, 42)
	equalLists(t, "readings", lineNumbers(t, readings), append(span(0, 1011), 5000))
	equal(t, "the name of the first meter", n.namedLines()[0].Name, "tank")
	equal(t, "damage reported", len(n.logged("damaged")), 0)
}

func (r release) checkStateFile(t *testing.T) {
	ram := mounted(t, "tmpfs", "tmpfs", "size=8m")
	n := startProgram(t, r.program, onLoopback+toJSONFile+"admin: {socket: admin.sock}\n"+
		"buffer: {path: '%s/buffer.db', commit_interval: 20ms, state_file: state}", ram)
	m, name := newMeter(t), n.name()
	m.sendNumbered(n, 5)
	n.expectNumbered(5)
	n.stop()
	must(t, os.Remove(filepath.Join(ram, "buffer.db")))
	n.program = program
	n.start()
	equal(t, "the node's name", n.name(), name)
	m.sendNumbered(n, 5) // Without a template.
	n.expectNumbered(10)
}

// checkLink sends readings over a lossy link while both ends are killed in turn, and
// then upgraded.
func checkLink(t *testing.T, childProgram, parentProgram string) {
	const batch = 300
	keys, m := newPSKs(t, "child"), newMeter(t)
	parent := startProgram(t, parentProgram, "%s", keys.listener()+quickBuffer+toJSONFile)
	link := newRelay(t, parent.addr(0), radio{loss: 0.05, seed: 1})
	child := startProgram(t, childProgram, "%s", onLoopback+quickBuffer+keys.uplink("child", link, briskly))
	for _, disturb := range []func(){
		func() { child.kill(); child.start() },
		func() { parent.kill(); parent.start() },
		func() { child.restartAs(program) },
		func() { parent.restartAs(program) },
	} {
		accepted := child.status().Accepted
		m.sendNumbered(child, batch)
		child.awaitAccepted(accepted + batch)
		parent.lines(jsonFile, m.next-batch+1)
		disturb()
	}
	child.awaitNoBacklog()
	parent.expectNumbered(m.next)
}
