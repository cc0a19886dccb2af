//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// policyStatus is what "status --json" says of rules, windows and names.
type policyStatus struct {
	Clock     string       `json:"clock"`
	Rules     []ruleCounts `json:"rules"`
	Summaries struct {
		Readings int `json:"readings"`
		Made     int `json:"made"`
		Open     int `json:"open"`
	} `json:"summaries"`
	Conflicts []struct {
		Meter  uint32 `json:"meter"`
		Claims [2]struct {
			Node string `json:"node"`
		} `json:"claims"`
	} `json:"conflicts"`
	Upstreams []struct {
		Resting bool `json:"resting"`
		Expired int  `json:"expired"`
	} `json:"upstreams"`
}

type ruleCounts struct {
	Name    string `json:"name"`
	Matched int    `json:"matched"`
	Dropped int    `json:"dropped"`
	Trimmed int    `json:"trimmed"`
	Urgent  int    `json:"urgent"`
}

func (n *node) awaitPolicy(what string, condition func(policyStatus) bool) (s policyStatus) {
	n.t.Helper()
	if !poll(func() bool {
		s = policyStatus{}
		must(n.t, json.Unmarshal([]byte(cli(n.t, nil, "status", "--config", n.path("config.yaml"), "--json").stdout), &s))
		return condition(s)
	}) {
		n.t.Fatalf("waited in vain for %s; the status is %+v", what, s)
	}
	return s
}

func (n *node) policyStatus() policyStatus {
	n.t.Helper()
	return n.awaitPolicy("a status", func(policyStatus) bool { return true })
}

// toParentNode is a piece of config that takes a node's address as its argument.
const toParentNode = "upstreams: [{url: 'udp://%s', delivery: acknowledged, max_delay: 50ms}]\n"

func TestStatusCountsWhatEachRuleDid(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+climateElements+selfStamped+`- {id: 9, name: lab-2}
rules:
- {name: lab, match: {meters: [lab-*], address: 127.0.0.0/8}, drop: true}
- {name: plausible, range: {temperature: [-40, 80]}}
- {name: quiet, deadband: {temperature: 0.5}, heartbeat: 1m}
- {name: fire, match: {field: temperature, above: 60}, urgent: true}
- {name: private, match: {meters: [8]}, drop_fields: [humidity]}`)
	var samples []climateSample
	for _, s := range [][3]int{{9, 0, 2000}, {7, 0, 8500}, {7, 1, 2000}, {7, 2, 2049}, {7, 3, 2050}, {7, 63, 2050}, {7, 64, 6100}, {7, 65, 6100}, {8, 0, 1000}} {
		samples = append(samples, climateSample{uint32(s[0]), uint32(1_700_000_000 + s[1]), [2]int{s[2], 5000}})
	}
	newMeter(t).sendClimate(n, samples)
	n.awaitDrained(6)
	var got []string
	for _, l := range n.lines(jsonFile, 6) {
		got = append(got, fmt.Sprintf("%s/%s", l.Values["temperature"], l.Values["humidity"]))
	}
	equal(t, "readings", strings.Join(got, " "), "20/50 20.5/50 20.5/50 61/50 61/50 10/")
	n.expectDropped(reasons{"rule": 1, "out_of_range": 1, "deadband": 1})
	equalLists(t, "rules", n.policyStatus().Rules, []ruleCounts{
		{"lab", 1, 1, 0, 0}, {"plausible", 8, 1, 0, 0}, {"quiet", 7, 1, 0, 0}, {"fire", 2, 0, 0, 2}, {"private", 1, 0, 1, 0},
	})
}

func TestARateCapKeepsABabblingMeterFromPushingOthersOut(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{"capped": "rules: [{max_rate: 100/h}]", "uncapped": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const config = onLoopback + "buffer: {path: buffer.db, commit_interval: 20ms, max_size: 2MiB}\n" + "%s\nupstreams: [{name: file, url: 'file://%s'}]"
			n, quiet, babbler := startNode(t, config, rules, "missing/"+jsonFile), newMeter(t), newMeter(t)
			quiet.sendNumbered(n, 50)
			const messages, perMessage = 2500, 4
			babbler.write(n, templateMessage(128, field{exampleEnterprise, 200, 250}))
			var babble [][]byte
			for i := range messages {
				babble = append(babble, message(128, i, slices.Repeat(set(128, make([]byte, 250)), perMessage)))
			}
			babbler.send(n, babble...)
			if rules == "" {
				n.await("evictions", func(s status) bool { return s.Upstreams[0].Evicted >= 50 })
				return
			}
			s := n.await("a commit", func(s status) bool { return s.Accepted+s.Dropped["rate_cap"] == 50+messages*perMessage })
			equal(t, "evicted", s.Upstreams[0].Evicted, 0)
			n.stop()
			n.configure(config, rules, jsonFile)
			n.start()
			equalLists(t, "the quiet meter's readings", lineNumbers(t, n.lines(jsonFile, 150)[:50]), span(0, 50))
		})
	}
}

func TestAnUrgentReadingLeavesAtOnceAndIsCountedOnce(t *testing.T) {
	t.Parallel()
	const (
		window = "aggregate: [{fields: [temperature], window: 5m, functions: [max], wait: 1s}]\n"
		fire   = "rules: [{match: {field: temperature, above: 60}, urgent: true}]\n"
	)
	top := startNode(t, onLoopback+quickBuffer+toJSONFile+climateElements+window)
	const gateway = onLoopback + "buffer: {path: buffer.db, commit_interval: 1h}\n" + climateElements + selfStamped + window + fire +
		"upstreams: [{url: 'udp://%s', delivery: acknowledged, max_delay: 1h}]"
	n, m := startNode(t, gateway, top.addr(0)), newMeter(t)
	m.sendClimate(n, []climateSample{{7, 1_700_000_000, [2]int{2000}}, {7, 1_700_000_001, [2]int{7000}}})
	alarm := top.lines(jsonFile, 1)[0]
	equal(t, "the alarm", fmt.Sprintf("%s %s", alarm.Values["temperature"], alarm.Values["inSummary"]), "70 true")

	// The summary is in no hurry, but leaves when the node stops.
	n.awaitPolicy("the summary", func(s policyStatus) bool { return s.Summaries.Open == 0 })
	n.stop()
	n.start()
	top.awaitAccepted(2)
	top.awaitCounted(2)
	equal(t, "taken by the top's windows", top.policyStatus().Summaries.Readings, 1)
}

func TestMaxAgeHoldsForOneUpstream(t *testing.T) {
	t.Parallel()
	top := startNode(t, onLoopback+quickBuffer+toJSONFile)
	c := newCollector(t)
	n := startNode(t, onLoopback+quickBuffer+selfStamped+`upstreams:
- {url: '%s', `+plainAndQuick+`, max_age: 1h}
- {url: 'udp://%s', delivery: acknowledged, max_delay: 50ms, max_age: 1h}
- {url: 'file://`+jsonFile+`'}`, c, top.addr(0))
	old, fresh := now()-7200, now()-60
	newMeter(t).sendClimate(n, []climateSample{{mote: 1, time: old}, {mote: 2, time: fresh}, {mote: 3, time: old}, {mote: 4, time: fresh}, {mote: 5, time: old}})
	s := n.awaitDrained(5)
	for i, expired := range []int{3, 3, 0} {
		equal(t, "expired", n.policyStatus().Upstreams[i].Expired, expired)
		equal(t, "delivered", s.Upstreams[i].Delivered, 5-expired)
	}
	got, lines := c.awaitCount(2), top.lines(jsonFile, 2)
	equal(t, "readings", fmt.Sprint(len(got), len(lines)), "2 2")
	equal(t, "meters", fmt.Sprint(got[0].meter(), got[1].meter(), lines[0].Meter, lines[1].Meter), "2 4 2 4")
}

func TestReadingsWaitForTheUpstreamsHours(t *testing.T) {
	t.Parallel()
	hours := func(from, to time.Duration) string {
		return time.Now().Add(from).Format("15:04-") + time.Now().Add(to).Format("15:04")
	}
	const config = onLoopback + quickBuffer + "upstreams: [{url: '%s', " + plainAndQuick + ", hours: ['%s']}]"
	c := newCollector(t)
	n := startNode(t, config, c, hours(2*time.Hour, -2*time.Hour))
	newMeter(t).sendNumbered(n, 20)
	equal(t, "backlog", n.awaitAccepted(20).Upstreams[0].Backlog, 20)
	n.awaitPolicy("rest", func(s policyStatus) bool { return s.Upstreams[0].Resting })
	n.stop()
	packets, _ := c.received()
	equal(t, "packets outside the hours", len(packets), 0)

	n.configure(config, c, hours(-2*time.Hour, 2*time.Hour))
	n.start()
	equalLists(t, "readings", numbers(c.awaitCount(20)), span(0, 20))
}

func TestTheTopNamesMetersAndReportsAnIDClaimedTwice(t *testing.T) {
	t.Parallel()
	top := startNode(t, onLoopback+quickBuffer+toJSONFile)
	middle := startNode(t, onLoopback+quickBuffer+toParentNode, top.addr(0))
	for i, names := range [][2]string{{"east", "boiler"}, {"west", "pump"}} {
		m := newMeter(t)
		m.sendNumbered(startNode(t, onLoopback+quickBuffer+toParentNode+"node: {name: %s}\nmeters: [{address: '%s', id: 7, name: %s}]",
			middle.addr(0), names[0], m, names[1]), 1)
		top.lines(jsonFile, i+1)
		equal(t, "name", top.namedLines()[i].Name, names[1])
		equal(t, "conflicts", len(top.policyStatus().Conflicts), i)
	}
	top.awaitLog("claimed twice", "boiler", "pump")
	top.awaitDrained(2)
	top.kill()
	top.start()
	equal(t, "conflicts", fmt.Sprint(top.policyStatus().Conflicts), "[{7 [{east} {west}]}]")
}

func TestAChildWithoutAClockTakesItsParentsTime(t *testing.T) {
	t.Parallel()
	addr := unusedPort(t)
	child := startNode(t, onLoopback+quickBuffer+toParentNode+"node: {clock: parent}", addr)
	began := now()
	newMeter(t).sendNumbered(child, 3)
	child.awaitAccepted(3)
	ended := now()
	equal(t, "clock", child.policyStatus().Clock, "unset")
	top := startNode(t, quickBuffer+toJSONFile+"node: {clock: system}\nlisten: [{url: 'udp://%s'}]", addr)
	for _, l := range top.lines(jsonFile, 3) {
		// Each of the times involved is in whole seconds.
		if at := l.Time.Unix(); at < int64(began)-3 || at > int64(ended)+3 {
			t.Errorf("a reading from between %d and %d is dated %v", began, ended, l.Time)
		}
	}
	equal(t, "clock", child.policyStatus().Clock, "synchronised")
}
