//go:build linux

package integration

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func expectFailure(t *testing.T, out outcome, texts ...string) {
	t.Helper()
	equal(t, "exit code", out.code, 1)
	for _, text := range texts {
		if !strings.Contains(out.stderr, text) {
			t.Errorf("%q is missing from: %s", text, out.stderr)
		}
	}
}

func TestCheckNamesFileLineKeyAndMend(t *testing.T) {
	t.Parallel()
	const good = onLoopback + quickBuffer
	for name, c := range map[string]struct {
		config string
		want   []string
	}{
		"misspelt key":      {onLoopback + "buffer:\n  path: buffer.db\n  max_sise: 1MiB", []string{"config.yaml:4:", "max_sise", `did you mean "max_size"`}},
		"size too small":    {onLoopback + "buffer:\n  path: buffer.db\n  max_size: 1KiB", []string{"config.yaml:4:", "buffer.max_size", "256KiB"}},
		"no delivery":       {good + "upstreams:\n- url: udp://127.0.0.1:9", []string{"config.yaml:4:", "upstreams[0].delivery", "delivery: plain"}},
		"time without unit": {good + "upstreams:\n- url: stdout\n  max_delay: 30", []string{"config.yaml:5:", "max_delay", "30s"}},
		"unknown scheme":    {quickBuffer + "listen:\n- url: http://127.0.0.1:0", []string{"config.yaml:3:", "listen[0].url", "udp://"}},
		"unknown element":   {good + "sensors:\n- {element: heat, file: temp}", []string{"config.yaml:4:", "sensors[0].element", "under 'elements'"}},
		"key given twice":   {good + quickBuffer, []string{"config.yaml:3:", "buffer", "line 2"}},
		"no buffer":         {onLoopback, []string{"config.yaml:", "buffer.path", "buffer.db"}},
		"no input":          {quickBuffer, []string{"config.yaml:", "listen", "add a sensor"}},
		"tab":               {onLoopback + "buffer:\n\tpath: buffer.db", []string{"config.yaml:3:", "tab"}},
		"two mistakes":      {good + "nodes: {}\nlog: {level: loud}", []string{"config.yaml:3:", `"node"`, "config.yaml:4:", "debug"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNode(t, "%s", c.config)
			for _, verb := range []string{"check", "run"} {
				expectFailure(t, cli(t, nil, verb, "--config", n.path("config.yaml")), c.want...)
			}
		})
	}
}

func TestCheckAcceptsAGoodConfigAndCreatesNothing(t *testing.T) {
	t.Parallel()
	n := newNode(t, onLoopback+quickBuffer+toJSONFile)
	out := cli(t, nil, "check", "--config", n.path("config.yaml"))
	equal(t, "exit code: "+out.stderr, out.code, 0)
	entries, err := os.ReadDir(n.dir)
	must(t, err)
	equal(t, "files", len(entries), 1)
	expectFailure(t, cli(t, nil, "check", "--config", n.path("absent.yaml")), "absent.yaml")
}

func TestStatusShowsARunningNodeAndFailsWithoutOne(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+"node: {name: gateway-1}")
	equal(t, "listener", n.status().Listeners[0].URL, n.urls[0])
	table := cli(t, nil, "status", "--config", n.path("config.yaml"))
	if table.code != 0 || !strings.Contains(table.stdout, "gateway-1") {
		t.Errorf("status: %+v", table)
	}
	n.kill()
	expectFailure(t, cli(t, nil, "status", "--config", n.path("config.yaml")), "buffer.db.sock")
}

func TestSecondNodeOnOneBufferOrPortSaysWhyAndHarmsNothing(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+toJSONFile)
	expectFailure(t, cli(t, nil, n.args...), "buffer.db")
	expectFailure(t, cli(t, nil, newNode(t, "listen: [{url: '%s'}]\n"+quickBuffer, n.urls[0]).args...), n.addr(0).String(), "in use")
	newMeter(t).sendNumbered(n, 1)
	n.awaitDrained(1)
}

// The port is fixed, so this needs a namespace in which it is free.
func TestRunWithoutAConfigPrintsReadingsAndKeepsNothing(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t)
	n := newNode(t, "")
	n.ns, n.args = ns, []string{"run"}
	n.start()
	equalLists(t, "listeners", n.urls, []string{"udp://127.0.0.1:4739"})
	out := cli(t, ns, "simulate", "--meters", "1", "--count", "5", "--interval", "1ms")
	equal(t, "exit code: "+out.stderr, out.code, 0)
	eventually(t, "five lines", func() bool { return strings.Count(n.stdout(), "\n") >= 5 })
	n.stop()
	equalLists(t, "readings", lineNumbers(t, parseLines(t, n.stdout())), span(1, 6))
	left, err := filepath.Glob(n.path("concentrator*"))
	must(t, err)
	equalLists(t, "temporary files", left, nil)
}

func TestStatusListsRecentlyRefusedInputAsAProblem(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+"buffer: {path: buffer.db}\n")
	newMeter(t).send(n, unhex(t, "16fefd0000000000000000"))
	n.awaitLog("point the sender at a dtls:// listener")
	out := cli(t, nil, "status", "--config", n.path("config.yaml"))
	equal(t, "exit status", out.code, 2)
	expectText(t, "the table", out.stdout, "PROBLEMS", "unexpected_dtls: ")
}

func TestCommandsReachANodeWhoseConfigIsNoLongerYAML(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+"buffer: {path: buffer.db}\n")
	n.write("config.yaml", n.read("config.yaml")+"bad: [\n")
	expectText(t, "reload", cli(t, nil, "reload", "--config", n.path("config.yaml")).stderr, "not reloaded", "not valid YAML")
	expectText(t, "status", cli(t, nil, "status", "--config", n.path("config.yaml")).stdout, "config not reloaded")
}

func TestPlainChildThatIsNotDeclaredIsPointedOut(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+"buffer: {path: buffer.db}\n")
	newMeter(t).send(n, templateMessage(128, meterField, timeField))
	n.awaitLog("concentrator: true")
}

func TestJSONFileWaitsForItsFolder(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+"buffer: {path: buffer.db}\nupstreams: [{url: 'file://new/folder/out.jsonl'}]\n")
	newMeter(t).sendNumbered(n, 3)
	n.awaitLog("make the folder")
	must(t, os.MkdirAll(n.path("new/folder"), 0o700))
	n.lines("new/folder/out.jsonl", 3)
}

func TestVersionFlagPrintsWhatTheCommandDoes(t *testing.T) {
	t.Parallel()
	equal(t, "--version", cli(t, nil, "--version"), cli(t, nil, "version"))
	expectText(t, "no arguments", cli(t, nil).stdout, "Available Commands")
	expectFailure(t, cli(t, nil, "stauts"), "unknown command", "status")
}

func TestCommandsFindOnlyTheUsersOwnNodeThatRunsWithoutAConfig(t *testing.T) {
	t.Parallel()
	n := newNode(t, "")
	n.ns, n.args = newNamespace(t), []string{"run"}
	ask := func(verb string) string {
		cmd := command(t.Context(), t, verb)
		cmd.Env = append(cmd.Env, "TMPDIR="+n.dir)
		out, _ := cmd.CombinedOutput() // The text shows a failure.
		return string(out)
	}
	n.start()
	n.kill() // This leaves a socket on which nobody answers.
	n.start()
	expectText(t, "status", ask("status"), "udp://127.0.0.1:4739")
	expectText(t, "meters", ask("meters"), "No meter has been heard yet")
	expectText(t, "reload", ask("reload"), "started without a config")

	folders, err := filepath.Glob(n.path("concentrator-*"))
	must(t, err)
	for what, change := range map[string]func(string) error{
		"that others can write": func(dir string) error { return os.Chmod(dir, 0o777) },
		"of another user":       func(dir string) error { return os.Chown(dir, os.Geteuid()+1, -1) },
	} {
		for _, dir := range folders {
			must(t, errors.Join(os.Chmod(dir, 0o700), os.Chown(dir, os.Geteuid(), -1), change(dir)))
		}
		if strings.Contains(ask("status"), "udp://127.0.0.1:4739") {
			t.Errorf("status used a folder %s", what)
		}
	}
}

func TestTailSaysThatAMeterIsUnknownAndWaitsForIt(t *testing.T) {
	t.Parallel()
	known, late := newMeter(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+"meters: [{address: '%s', name: boiler}, {address: '%s', id: 77}]", known, late)
	known.sendNumbered(n, 1)
	n.awaitAccepted(1)
	output, err := os.Create(n.path("tail"))
	must(t, err)
	cmd := command(t.Context(), t, "tail", "--config", n.path("config.yaml"), "boil*", "nosuch", "77")
	cmd.Stdout, cmd.Stderr = output, output
	must(t, errors.Join(cmd.Start(), output.Close()))
	t.Cleanup(func() { _ = cmd.Wait() }) // The context has killed it.
	eventually(t, "a reading of the new meter", func() bool {
		if n.read("tail") != "" {
			late.sendNumbered(n, 1)
		}
		return strings.Contains(n.read("tail"), `"meter":77`)
	})
	expectText(t, "tail", n.read("tail"), `no meter has the ID or name "nosuch"`, `"77"`)
	equal(t, "warnings", strings.Count(n.read("tail"), "no meter has"), 2)
}

func TestOneMeterIsCountedInTheSingular(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer)
	newMeter(t).sendNumbered(n, 1)
	n.awaitAccepted(1)
	expectText(t, "meters", n.askTo("meters").stdout, "\n1 meter, 0 silent")
}
