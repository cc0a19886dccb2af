//go:build linux

package integration

import (
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

const brokerProgram = "mosquitto"

// mqttBroker is a broker with a listener for the node, and an open one for subscribers.
type mqttBroker struct {
	*outsider
	config     string
	port, open int
}

// startMosquitto takes lines of config for the node's listener.
func startMosquitto(t testing.TB, lines ...string) *mqttBroker {
	t.Helper()
	b := &mqttBroker{port: brokerPort(t), open: brokerPort(t)}
	b.config = tempFile(t, fmt.Sprintf("user root\nper_listener_settings true\nlog_type information\nlog_type subscribe\nmax_queued_messages 0\n"+
		"listener %d 127.0.0.1\nallow_anonymous true\nlistener %d 127.0.0.1\n%s\n", b.open, b.port, strings.Join(lines, "\n")))
	b.start(t)
	return b
}

const anyone = "allow_anonymous true"

func (b *mqttBroker) start(t testing.TB) {
	t.Helper()
	b.outsider = startOutsider(t, brokerProgram, "-c", b.config)
	b.await(" running")
}

func (b *mqttBroker) url() string { return fmt.Sprintf("'mqtt://127.0.0.1:%d'", b.port) }

// subscribe starts a subscriber that prints each message's topic, a space and its payload.
func (b *mqttBroker) subscribe() *outsider {
	b.t.Helper()
	sub := startOutsider(b.t, brokerProgram+"_sub", "-h", "127.0.0.1", "-p", fmt.Sprint(b.open), "-t", "#", "-v")
	b.await(" 0 #")
	return sub
}

func received(sub *outsider) (topics []string, numbers []int) {
	for text := range strings.Lines(sub.output()) {
		topic, payload, _ := strings.Cut(text, " ")
		topics, numbers = append(topics, topic), append(numbers, lineNumbers(sub.t, parseLines(sub.t, payload))...)
	}
	return topics, numbers
}

func awaitReceived(sub *outsider, count int) (topics []string, numbers []int) {
	sub.t.Helper()
	eventually(sub.t, fmt.Sprint(count, " messages"), func() bool { return strings.Count(sub.output(), "\n") >= count })
	return received(sub)
}

// awaitAllReceived checks that the readings came in order, repeats aside.
func awaitAllReceived(t testing.TB, count int, subs ...*outsider) {
	t.Helper()
	next := 0
	if !poll(func() bool {
		next = 0
		for _, sub := range subs {
			_, numbers := received(sub)
			for _, number := range numbers {
				if number == next {
					next++
				}
			}
		}
		return next == count
	}) {
		t.Errorf("reading %d of %d did not come in its turn", next, count)
	}
}

func TestMQTTLosesNothingWhenBrokerAndNodeAreKilled(t *testing.T) {
	t.Parallel()
	const count = 4000
	first, second := startMosquitto(t, anyone), startMosquitto(t, anyone)
	subs := []*outsider{first.subscribe(), second.subscribe()}
	keys := fmt.Sprintf("url: %s, fallback: [%s]", first.url(), second.url())
	n := startNode(t, toBroker, keys+", rate: 20KiB/s")
	newMeter(t).sendNumbered(n, count)
	n.awaitAccepted(count)
	n.awaitMidStream(100)
	first.kill()
	awaitReceived(subs[1], 100)
	n.awaitMidStream(200)
	n.kill()
	n.configure(toBroker, keys)
	n.start()
	n.awaitDrained(0)
	awaitAllReceived(t, count, subs...)
}

func TestMQTTNoticesAStalledBrokerAndStopsInSpiteOfIt(t *testing.T) {
	t.Parallel()
	b := startMosquitto(t, anyone)
	sub := b.subscribe()
	var nodes [2]*node
	for i := range nodes {
		nodes[i] = startNode(t, toBroker, "url: "+b.url())
		nodes[i].awaitState(0, "up")
	}
	b.signal(syscall.SIGSTOP)
	for _, n := range nodes {
		newMeter(t).sendNumbered(n, 500)
		n.awaitAccepted(500)
	}
	nodes[0].stop()
	equal(t, "time-outs before the stop", len(nodes[0].logged("upstream is down")), 0)
	equal(t, "backlog", nodes[1].awaitUpstreamError("confirmed nothing").Backlog, 500)
	b.signal(syscall.SIGCONT)
	nodes[1].awaitDrained(500)
	awaitAllReceived(t, 500, sub)
}

func TestMQTTRepeatsNothingAfterACleanStopAndNoticesADeadBrokerWhileIdle(t *testing.T) {
	t.Parallel()
	b := startMosquitto(t, anyone)
	sub := b.subscribe()
	n := startNode(t, toBroker, "rate: 20KiB/s, url: "+b.url())
	newMeter(t).sendNumbered(n, 3000)
	n.awaitAccepted(3000)
	n.awaitMidStream(1)
	n.stop()
	n.configure(toBroker, "url: "+b.url())
	n.start()
	n.awaitDrained(0)
	_, numbers := awaitReceived(sub, 3000)
	equalLists(t, "readings", numbers, span(0, 3000))
	b.kill()
	n.awaitUpstreamError("nothing listens")
	b.start(t)
	n.awaitState(0, "up")
}

func TestMQTTRefusalKeepsTheReading(t *testing.T) {
	t.Parallel()
	rights := tempFile(t, "topic write elsewhere\n")
	b := startMosquitto(t, anyone, "acl_file "+rights)
	sub := b.subscribe()
	n := startNode(t, toBroker, "url: "+b.url())
	newMeter(t).sendNumbered(n, 100)
	n.awaitAccepted(100)
	equal(t, "backlog", n.awaitUpstreamError("refused the reading (code 0x87): not authorized").Backlog, 100)
	n.awaitLog("upstream is down", "not authorized")
	must(t, os.WriteFile(rights, []byte("topic write concentrator/#\n"), 0o600))
	b.signal(syscall.SIGHUP)
	n.awaitDrained(100)
	_, numbers := awaitReceived(sub, 100)
	equalLists(t, "readings", numbers, span(0, 100))
}

// sendWideAmongNumbered sends readings 0 to 9, and amid them one of over 500 bytes as JSON.
func sendWideAmongNumbered(t testing.TB, n *node) {
	t.Helper()
	m := newMeter(t)
	m.sendNumbered(n, 5)
	m.send(n, templateMessage(129, field{exampleEnterprise, 200, 240}), dataMessage(129, 5, make([]byte, 240)))
	m.sendNumbered(n, 5)
	s := n.awaitDrained(11).Upstreams[0]
	equal(t, "too large and delivered", [2]int{s.TooLarge, s.Delivered}, [2]int{1, 10})
	n.awaitLog("too large for the server")
}

func TestMQTTPassesOverWhatTheBrokerCanNeverTake(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"max_packet_size 300", "message_size_limit 300"} {
		b := startMosquitto(t, anyone, limit)
		sub := b.subscribe()
		sendWideAmongNumbered(t, startNode(t, toBroker, "url: "+b.url()))
		_, numbers := awaitReceived(sub, 10)
		equalLists(t, limit, numbers, span(0, 10))
	}
}

func TestMQTTRetainsATopicForEachHostileName(t *testing.T) {
	t.Parallel()
	b := startMosquitto(t, anyone)
	startWithHostileNames(t, "retain: true, topic: '{node}/{meter}/json', url: "+b.url())
	topics, numbers := awaitReceived(b.subscribe(), len(hostileNames))
	for i, number := range numbers {
		equal(t, "topic", topics[i], hostileNode(number)+"/"+hostileNames[number][1]+"/json")
	}
	equalLists(t, "readings", slices.Sorted(slices.Values(numbers)), span(0, len(hostileNames)))
}

func TestMQTTLogins(t *testing.T) {
	t.Parallel()
	certs, strangers, passwords := brokerCertificates(t), brokerCertificates(t), tempFile(t, "")
	must(t, exec.Command(testenv.Tool(t, brokerProgram+"_passwd"), "-b", passwords, "gateway", rightSecret).Run())
	server := fmt.Sprintf("cafile %[1]s/ca.crt\ncertfile %[1]s/server.crt\nkeyfile %[1]s/server.key", certs)
	byPassword, byCertificate := startMosquitto(t, server, "password_file "+passwords), startMosquitto(t, server, anyone, "require_certificate true")
	open := startMosquitto(t, anyone)
	to := func(b *mqttBroker, ca string) string {
		return fmt.Sprintf("url: 'mqtts://127.0.0.1:%d', ca_file: '%s/ca.crt'", b.port, ca)
	}
	const login, pair = ", username: gateway, password_file: ", ", cert_file: '%[1]s/client.crt', key_file: '%[1]s/client.key'"
	tryLogins(t, []loginCase{
		{"password", to(byPassword, certs) + login + "right", ""},
		{"wrong password", to(byPassword, certs) + login + "wrong", "check username and password_file"},
		{"wrong CA", to(byPassword, strangers) + login + "right", "set ca_file"},
		{"wrong name", to(byPassword, certs) + login + "right, server_name: other", "set server_name"},
		{"certificate", to(byCertificate, certs) + fmt.Sprintf(pair, certs), ""},
		{"wrong certificate", to(byCertificate, certs) + fmt.Sprintf(pair, strangers), "cert_file"},
		{"clear to a TLS port", "url: " + byPassword.url(), "mqtts://"},
		{"TLS to a clear port", to(open, certs), "TLS port"},
	})
}

func TestCheckOfMQTTAndNATS(t *testing.T) {
	t.Parallel()
	for keys, want := range map[string]string{
		"url: 'mqtt://127.0.0.1', topic: 'a/+/{meter}'":                        "for subscribers",
		"url: 'mqtt://127.0.0.1', topic: '$SYS/{meter}'":                       "leading $",
		"url: 'mqtt://127.0.0.1', topic: 'a/{name}'":                           "only {meter} and {node}",
		"url: 'mqtt://127.0.0.1', topic: '{node}-{meter}'":                     "run together",
		"url: 'mqtt://127.0.0.1', topic: {meter}":                              "in quotes",
		"url: 'mqtt://127.0.0.1', ca_file: secret":                             "write mqtts://",
		"url: 'mqtt://127.0.0.1', format: ipfix":                               "json",
		"url: 'mqtt://127.0.0.1', token_file: secret":                          "only for NATS",
		"url: 'mqtt://127.0.0.1', password_file: secret":                       "username: this is required",
		"url: 'mqtt://127.0.0.1', username: a, password_file: missing":         "correct the path",
		"url: 'mqtt://127.0.0.1', username: a, password_file: config.yaml":     "on one line",
		"url: 'mqtt://a:" + rightSecret + "@127.0.0.1'":                        "cannot hold a user",
		"url: 'mqtts://127.0.0.1', ca_file: secret":                            "no PEM certificate",
		"url: 'mqtts://127.0.0.1', cert_file: secret":                          "key_file: this is required",
		"url: 'nats://127.0.0.1', subject: 'a..{meter}'":                       "spare dot",
		"url: 'nats://127.0.0.1', topic: a":                                    "calls this subject",
		"url: 'nats://127.0.0.1', credentials_file: secret":                    ".creds",
		"url: 'nats://127.0.0.1', token_file: secret, credentials_file: other": "another way",
		"url: stdout, retain: true":                                            "only for MQTT and NATS",
	} {
		n := newNode(t, toBroker, keys)
		n.write("secret", rightSecret)
		out := cli(t, nil, "check", "--config", n.path("config.yaml"))
		if text := out.stdout + out.stderr; out.code != 1 || !strings.Contains(text, want) || strings.Contains(text, rightSecret) {
			t.Errorf("%s: got %+v, want %q and no secret", keys, out, want)
		}
	}
}

func TestLiteBuildHasNoMQTTOrNATSAndSaysSo(t *testing.T) {
	t.Parallel()
	lite := filepath.Join(t.TempDir(), "lite")
	build := exec.Command("go", "build", "-buildvcs=false", "-tags", "lite", "-o", lite, "./cmd/concentrator")
	build.Dir, build.Env = repository, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	info, err := buildinfo.ReadFile(lite)
	must(t, err)
	for _, module := range info.Deps {
		if strings.Contains(module.Path, "nats") || strings.Contains(module.Path, "paho") {
			t.Errorf("the lite build holds %s", module.Path)
		}
	}
	for _, scheme := range []string{"mqtt", "natss"} {
		n := newNode(t, toBroker, "url: '"+scheme+"://127.0.0.1'")
		out, err := exec.Command(lite, "check", "--config", n.path("config.yaml")).CombinedOutput()
		if err == nil || !strings.Contains(string(out), "install the full build") {
			t.Errorf("%s: got %v, %s", scheme, err, out)
		}
	}
}
