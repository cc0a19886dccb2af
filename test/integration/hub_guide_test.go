//go:build linux

package integration

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	guideListener = regexp.MustCompile(`listen:\n  - url: \w+://(127\.0\.0\.1:\d+)`)
	guideAddress  = regexp.MustCompile(`127\.0\.0\.1:\d+`)
)

// hubGuide follows docs/guides/hub.md in one folder. It changes only the ports, so that
// the test can run beside other programs.
type hubGuide struct {
	t    *testing.T
	page string
	dir  string
	// bound maps each listener's address in the guide to the address that it really has.
	bound map[string]string
}

// blocks returns the code blocks of one language under a heading of the guide.
func (g *hubGuide) blocks(heading, language string) []string {
	g.t.Helper()
	_, part, _ := strings.Cut(g.page, " "+heading+"\n")
	part, _, _ = strings.Cut(part, "\n##")
	var blocks []string
	for _, rest := range strings.Split(part, "```"+language+"\n")[1:] {
		block, _, _ := strings.Cut(rest, "```")
		blocks = append(blocks, block)
	}
	if len(blocks) == 0 {
		g.t.Fatalf("the guide has no %s block under %q", language, heading)
	}
	return blocks
}

func (g *hubGuide) write(name, text string) {
	g.t.Helper()
	must(g.t, os.WriteFile(filepath.Join(g.dir, name), []byte(text), 0o600))
}

// boundAddress fails the test if the guide sends to an address on which none of its nodes listens.
func (g *hubGuide) boundAddress(address string) string {
	g.t.Helper()
	bound, ok := g.bound[address]
	if !ok {
		g.t.Fatalf("no node of the guide listens on %q", address)
	}
	return bound
}

// follow runs the concentrator commands under a heading, and returns what they print.
func (g *hubGuide) follow(heading string) string {
	g.t.Helper()
	var output strings.Builder
	for text := range strings.Lines(strings.Join(g.blocks(heading, "sh"), "")) {
		words := strings.Fields(guideAddress.ReplaceAllStringFunc(text, g.boundAddress))
		switch {
		case len(words) < 2 || words[0] != "concentrator":
		case words[1] == "run":
			g.start(words[slices.Index(words, "--config")+1])
		default:
			output.WriteString(g.run(words[1:]...))
		}
	}
	return output.String()
}

func (g *hubGuide) run(args ...string) string {
	g.t.Helper()
	cmd := command(g.t.Context(), g.t, args...)
	cmd.Dir = g.dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		g.t.Fatalf("concentrator %s: %v\n%s", strings.Join(args, " "), err, output)
	}
	return string(output)
}

// start runs a config of the guide, with a free port for its listener.
func (g *hubGuide) start(name string) {
	g.t.Helper()
	path := filepath.Join(g.dir, name)
	config, err := os.ReadFile(path)
	must(g.t, err)
	listener := guideListener.FindStringSubmatch(string(config))
	if listener == nil {
		g.t.Fatalf("%s has no listener on loopback", name)
	}
	address := listener[1]
	if _, taken := g.bound[address]; taken {
		g.t.Fatalf("two nodes of the guide listen on %s", address)
	}
	g.bound[address] = "127.0.0.1:0"
	g.write(name, guideAddress.ReplaceAllStringFunc(string(config), g.boundAddress))

	n := newNode(g.t, "")
	n.args = []string{"run", "--config", path}
	n.start()
	g.bound[address] = n.addr(0).String()
}

func TestHubGuideDeliversTheReadingsOfBothGateways(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile(filepath.Join(repository, "docs/guides/hub.md"))
	must(t, err)
	g := &hubGuide{t: t, page: string(page), dir: t.TempDir(), bound: map[string]string{}}

	g.follow("1. Make the keys")
	for _, config := range g.blocks("2. Write the configs", "yaml") {
		firstLine, _, _ := strings.Cut(config, "\n")
		g.write(strings.TrimPrefix(firstLine, "# "), config)
	}
	g.follow("3. Start the nodes")
	g.follow("4. Send some readings")

	var archive []byte
	eventually(t, "six readings at the hub", func() bool {
		archive, err = os.ReadFile(filepath.Join(g.dir, "readings.jsonl"))
		return err == nil && strings.Count(string(archive), "\n") >= 6
	})
	numbers := map[string][]int{}
	for text := range strings.Lines(string(archive)) {
		var reading struct {
			Name   string
			Values map[string]float64
		}
		must(t, json.Unmarshal([]byte(text), &reading))
		numbers[reading.Name] = append(numbers[reading.Name], int(reading.Values["reading_number"]))
	}
	equalLists(t, "the readings from gateway-1", numbers["boiler"], []int{1, 2, 3})
	equalLists(t, "the readings from gateway-2", numbers["cellar"], []int{1, 2, 3})

	// The guide's samples must show the names, values and units that the hub really has.
	output := g.follow("5. See them at the hub")
	_, sample, _ := strings.Cut(g.blocks("5. See them at the hub", "json")[0], `"meter"`)
	if sample == "" || !strings.Contains(string(archive), sample) {
		t.Errorf("the guide's JSON line is not in the hub's file:\n%s", archive)
	}
	age := regexp.MustCompile(`\w+ ago( SILENT)?`) // This column depends on the machine's speed.
	normalise := func(table string) string { return strings.Join(strings.Fields(age.ReplaceAllString(table, "")), " ") }
	if !strings.Contains(normalise(output), normalise(g.blocks("5. See them at the hub", "text")[0])) {
		t.Errorf("the guide's list of meters is not what the hub prints:\n%s", output)
	}

	// These configs name other machines and system folders, so they are checked but not run.
	for _, config := range g.blocks("Move it to three machines", "yaml") {
		g.write("config.yaml", config)
		g.run("check", "--config", "config.yaml")
	}
}
