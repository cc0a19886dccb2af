//go:build linux

package integration

import "testing"

func TestAnUpstreamNeverGetsWhatItsFilterExcludes(t *testing.T) {
	t.Parallel()
	for how, change := range map[string]func(*node, string){
		"reload":  func(n *node, config string) { n.reloadTo("%s", config) },
		"restart": func(n *node, config string) { n.stop(); n.configure("%s", config); n.start() },
	} {
		// start leaves readings 0 to 9 of meter 7, and 100 to 119 of meter 8, waiting
		// for the upstream "old".
		start := func(t *testing.T, filter string) (n *node, seven *meter, base string) {
			t.Parallel()
			seven, eight := newMeter(t), newMeter(t)
			base = onLoopback + quickBuffer + "meters: [{address: '" + seven.String() + "', id: 7}, {address: '" + eight.String() + "', id: 8}]\n"
			n = startNode(t, base+"upstreams: [{name: old, url: '%s', delivery: acknowledged, %s}]", closedCollector(t), filter)
			seven.sendNumbered(n, 10)
			eight.write(n, numberTemplate)
			eight.next = 100
			eight.sendNumbered(n, 20)
			n.awaitAccepted(30)
			return n, seven, base
		}
		t.Run(how+"/another upstream", func(t *testing.T) {
			n, seven, base := start(t, "")
			change(n, base+upstreamList(fileEntry("new", "meters: [7]")))
			seven.sendNumbered(n, 1)
			equalLists(t, "readings", lineNumbers(t, n.lines("new.jsonl", 1)), []int{10})
			expectText(t, "the status", n.statusOutput(), "upstream old: no longer in the config, with 30 readings")
		})
		t.Run(how+"/renamed with its filter", func(t *testing.T) {
			n, _, base := start(t, "meters: [7]")
			change(n, base+upstreamList(fileEntry("new", "meters: [7]")))
			equalLists(t, "readings", lineNumbers(t, n.lines("new.jsonl", 10)), span(0, 10))
		})
		t.Run(how+"/a narrower filter", func(t *testing.T) {
			n, seven, base := start(t, "")
			change(n, base+"upstreams: [{name: old, url: '"+closedCollector(t).String()+"', delivery: acknowledged, meters: [7]}]")
			n.stop()
			n.configure("%s", base+upstreamList(fileEntry("old", "meters: [7]")))
			n.start()
			seven.sendNumbered(n, 1)
			equalLists(t, "readings", lineNumbers(t, n.lines("old.jsonl", 11)), span(0, 11))
			expectText(t, "the status", n.statusOutput("--json"), `"withheld":20`)
		})
		t.Run(how+"/summaries only", func(t *testing.T) {
			n, _, base := start(t, "")
			change(n, base+"aggregate: [{fields: [32473/103], window: 1h}]\n"+upstreamList(fileEntry("old", "readings: summaries")))
			n.awaitNoBacklog()
			equal(t, "the file", n.read("old.jsonl"), "")
		})
	}
}
