//go:build linux

package integration

import (
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// The tests that set TZ cannot run in parallel, since every node inherits it.

func TestHoursRunInTheZoneOfAPOSIXRule(t *testing.T) {
	t.Setenv("TZ", "JST-9")
	hoursAround := func(offset time.Duration) string {
		at := time.Now().UTC().Add(offset)
		return at.Add(-time.Hour).Format("15:04-") + at.Add(time.Hour).Format("15:04")
	}
	n := startNode(t, onLoopback+quickBuffer+"upstreams:\n"+
		"- {name: utc, url: 'file://utc.jsonl', hours: ['%s']}\n- {name: tokyo, url: 'file://"+jsonFile+"', hours: ['%s']}\n",
		hoursAround(0), hoursAround(9*time.Hour))
	s := n.awaitPolicy("a resting upstream", func(s policyStatus) bool { return s.Upstreams[0].Resting || s.Upstreams[1].Resting })
	if s.Upstreams[1].Resting {
		t.Fatal("the hours run in UTC")
	}
	newMeter(t).sendNumbered(n, 3)
	n.lines(jsonFile, 3)
	expectText(t, "status", n.askTo("status").stdout, "time zone JST-9")
	expectText(t, "check", n.askTo("check").stdout, "time zone JST-9, now UTC+09:00")
}

func TestUnknownZoneIsAWarningAndAProblemOnceItMatters(t *testing.T) {
	t.Setenv("TZ", "Europe/Berln")
	n := startNode(t, onLoopback+quickBuffer+toJSONFile)
	check := n.askTo("check")
	equal(t, "exit code of check", check.code, 0)
	expectText(t, "check", check.stderr, "warning: time zone", "Europe/Berln", "UTC is used")
	equal(t, "exit code of status", n.askTo("status").code, 0)

	for _, local := range []string{
		"upstreams: [{name: file, url: 'file://" + jsonFile + "', hours: [0-24]}]",
		toJSONFile + "aggregate: [{fields: [32473/100], window: 1d, align: local}]",
	} {
		n.configure(onLoopback+quickBuffer+"%s", local)
		equal(t, "exit code of reload", n.askTo("reload").code, 0)
		expectText(t, "status", n.askTo("status").stdout, "PROBLEMS", `time zone: TZ gives "Europe/Berln"`)
	}
}

func TestZoneComesFromOpenWrtsFile(t *testing.T) {
	t.Parallel()
	unshare := testenv.Tool(t, "unshare")
	if err := exec.Command(unshare, "--mount", "true").Run(); err != nil {
		testenv.Missing(t, "it needs root, to make a mount namespace")
	}
	n := newNode(t, onLoopback+quickBuffer)
	must(t, os.Mkdir(n.path("etc"), 0o700))
	must(t, os.Symlink(n.path("absent"), n.path("etc/localtime")))
	n.write("etc/TZ", "<+0545>-5:45\n")
	out, err := exec.CommandContext(t.Context(), unshare, "--mount", "sh", "-c", `unset TZ && mount --bind "$1" /etc && exec "$2" check --config "$3"`,
		"sh", n.path("etc"), program, n.path("config.yaml")).CombinedOutput()
	expectText(t, "check", string(out), "time zone <+0545>-5:45, now UTC+05:45")
	must(t, err)
}
