//go:build linux

package integration

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

const withPage = "admin: {http: '127.0.0.1:0'}\n"

type webAnswer struct {
	code   int
	header http.Header
	body   string
}

// webRequest sends the Host header that is given, or else the URL's.
func webRequest(t testing.TB, method, url, host string) webAnswer {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	must(t, err)
	request.Host = host
	response, err := (&http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}).Do(request)
	must(t, err)
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return webAnswer{response.StatusCode, response.Header, string(body)}
}

func webGet(t testing.TB, url string) webAnswer {
	t.Helper()
	return webRequest(t, http.MethodGet, url, "")
}

func scrapeMetrics(t testing.TB, page string) map[string]float64 {
	t.Helper()
	series := map[string]float64{}
	for text := range strings.Lines(webGet(t, page+"metrics").body) {
		if i := strings.LastIndexByte(text, ' '); text[0] != '#' {
			value, err := strconv.ParseFloat(strings.TrimSpace(text[i:]), 64)
			must(t, err)
			series[text[:i]] = value
		}
	}
	return series
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "promtool"), args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", args, err, out)
	}
}

func TestPageServerIsReadOnlyAndRefusesForeignHosts(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer)
	n.reloadTo(onLoopback + quickBuffer + withPage)
	page := n.overview().Page
	for _, c := range []struct {
		method, path, host string
		code               int
	}{
		{"GET", "", "", 200}, {"HEAD", "healthz", "", 200}, {"GET", "", "localhost:80", 200}, {"GET", "", "[::1]", 200},
		{"GET", "page.json?limit=-1&span=99", "", 200}, {"GET", "page.json?limit=x&span=-1", "", 200},
		{"GET", "metrics", "example.test", 403}, {"GET", "page.json", "localhost.example.test:9739", 403},
		{"POST", "", "", 405}, {"DELETE", "metrics", "", 405}, {"GET", "assets/", "", 404},
	} {
		answer := webRequest(t, c.method, page+c.path, c.host)
		equal(t, fmt.Sprint("code for ", c), answer.code, c.code)
		expectText(t, "the policy", answer.header.Get("Content-Security-Policy"), "default-src 'none'", "script-src 'self';")
	}
	n.reloadTo(onLoopback + quickBuffer)
	equal(t, "the page after it was taken out", n.overview().Page, "")
}

func TestMetricsAndAlertRulesPassPromtool(t *testing.T) {
	t.Parallel()
	config := onLoopback + quickBuffer + withPage + "rules: [{name: 'a \"b\" \\c', match: {field: 32473/103, below: 5}, drop: true}]\n" +
		"sensors: [{system: uptime}]\n" + "upstreams: [{name: file, url: 'file://" + jsonFile + "', rate: %s}]\n"
	n, m := startNode(t, config, "1MiB/s"), newMeter(t)
	page := n.overview().Page
	m.sendNumbered(n, 25)
	n.await("the sensor", func(s status) bool { return s.Own == 1 })
	n.awaitDrained(20)
	before := scrapeMetrics(t, page)
	for series, want := range map[string]float64{
		"readings_accepted_total": 20, `dropped_total{reason="rule"}`: 5, "faults_total": 0, `rule_dropped_total{rule="a \"b\" \\c"}`: 5,
		`upstream_up{upstream="file"}`: 1, `upstream_delivered_total{upstream="file"}`: 21, "meters": 1, "healthy": 1,
	} {
		got, found := before["concentrator_"+series]
		equal(t, fmt.Sprint(series, " is ", got), found && got == want, true)
	}
	n.reloadTo(strings.Replace(config, "below: 5", "below: 4", 1), "2MiB/s")
	for series, value := range scrapeMetrics(t, page) {
		if strings.Contains(series, "_total") && value < before[series] {
			t.Errorf("%s fell from %v to %v in a reload", series, before[series], value)
		}
	}

	text, rules := webGet(t, page+"metrics").body, filepath.Join(repository, "packaging/prometheus/alerts.yml")
	alerts, err := os.ReadFile(rules)
	must(t, err)
	for _, name := range regexp.MustCompile(`concentrator_\w+`).FindAllString(string(alerts), -1) {
		equal(t, "the node has the alerts' "+name, strings.Contains(text, "# TYPE "+name+" "), true)
	}
	promtool(t, text, "check", "metrics")
	promtool(t, "", "check", "rules", rules)
	promtool(t, "", "test", "rules", filepath.Join(repository, "packaging/prometheus/alerts_test.yml"))
}

func TestHealthFailsOnlyOnceReadingsAreLost(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	n := startNode(t, onLoopback+withPage+"buffer: {path: buffer.db, commit_interval: 1ms, max_size: 256KiB}\n"+toCollector, closedCollector(t))
	health := n.overview().Page + "healthz"
	m.sendNumbered(n, 10)
	n.awaitState(0, "down")
	answer := webGet(t, health)
	equal(t, "code while readings wait", answer.code, http.StatusOK)
	expectText(t, "the answer", answer.body, "ok\n", "nothing listens there")

	eventually(t, "an eviction", func() bool { return m.sendNumbered(n, 4000).Upstreams[0].Evicted > 0 })
	answer = webGet(t, health)
	equal(t, "code once they are evicted", answer.code, http.StatusServiceUnavailable)
	expectText(t, "the answer", answer.body, "failing\n", "upstream collector: the buffer is full")
}

type pageSurvey struct {
	Survey struct {
		Total, Found int
		Meters       []listedMeter
		Places       []struct{ Node string }
	}
}

func TestPageDataStaysSmallWithTwentyThousandMeters(t *testing.T) {
	t.Parallel()
	const meters = 20000
	m := newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+withPage+asConcentrator, m)
	page := n.overview().Page
	messages := [][]byte{templateMessage(128, meterField, timeField, numberField)}
	for ids := range slices.Chunk(span(0, meters), 20) {
		var records []byte
		for _, id := range ids {
			for _, number := range []uint32{uint32(100000 + id), now(), 1} {
				records = binary.BigEndian.AppendUint32(records, number)
			}
		}
		messages = append(messages, dataMessage(128, ids[0], records))
	}
	m.send(n, messages...)
	n.awaitAccepted(meters)

	for query, want := range map[string][3]int{"limit=1000000": {meters, meters, 240}, "limit=48&text=119999": {meters, 1, 1}, "limit=48&silent=1": {meters, 0, 0}} {
		var data pageSurvey
		body := webGet(t, page+"page.json?"+query).body
		must(t, json.Unmarshal([]byte(body), &data))
		equal(t, "total, found and shown for "+query, [3]int{data.Survey.Total, data.Survey.Found, len(data.Survey.Meters)}, want)
		equal(t, fmt.Sprint(len(body), " bytes are few"), len(body) < 100_000, true)
	}
	equal(t, "series are few", len(scrapeMetrics(t, page)) < 50, true)
}

func TestBrowserShowsNamesFromTheWireAsText(t *testing.T) {
	t.Parallel()
	chromium, m := testenv.Tool(t, "chromium"), newMeter(t)
	n := startNode(t, "node: {name: shed}\n"+onLoopback+quickBuffer+withPage+toJSONFile+asConcentrator, m)
	m.sendNamed(n, 7, "<img src=x onerror=document.write(1)>", "<script>")
	m.sendNamed(n, 8, "north", "\"><b id=pwned>\u202e")
	n.awaitDrained(2)

	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--user-data-dir=" + t.TempDir(), "--enable-logging=stderr", "--virtual-time-budget=1500", "--dump-dom",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // Chromium does not start as root without it.
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	var log strings.Builder
	browser := exec.CommandContext(ctx, chromium, append(args, n.overview().Page)...)
	browser.Stderr, browser.WaitDelay = &log, patience
	raw, err := browser.Output()
	if err != nil || strings.Contains(log.String(), ":CONSOLE") {
		t.Fatalf("chromium: %v\n%s", err, &log)
	}
	dom := string(raw)
	expectText(t, "the page", dom, `<h1 id="node">shed</h1>`, "All is well", "<h3>&lt;script&gt;</h3>", "<b>&lt;img src=x onerror",
		"<h3>\"&gt;&lt;b id=pwned&gt;\ufffd</h3>", "<b>north</b>", "2 delivered", ">42<")
	equal(t, "script elements", strings.Count(dom, "<script"), 1)
}

func TestDemoServesItsPageUntilCtrlC(t *testing.T) {
	t.Parallel()
	cmd := demoCommand(t)
	cmd.Args = append(cmd.Args, "--http", "127.0.0.1:0")
	pipe, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	var page string
	for lines := bufio.NewScanner(pipe); page == "" && lines.Scan(); {
		page = regexp.MustCompile(`http://\S+`).FindString(lines.Text())
	}
	var data pageSurvey
	eventually(t, "a named meter behind a gateway", func() bool {
		must(t, json.Unmarshal([]byte(webGet(t, page+"page.json?limit=1&text=attic").body), &data))
		return data.Survey.Found == 1 && data.Survey.Meters[0].Values["temperature"] > 0
	})
	equal(t, "its node", data.Survey.Meters[0].Node, "gateway-1")
	must(t, cmd.Process.Signal(syscall.SIGINT))
	_, err = io.Copy(io.Discard, pipe)
	must(t, err)
	must(t, cmd.Wait())
}
