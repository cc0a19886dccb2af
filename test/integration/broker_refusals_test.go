//go:build linux

package integration

import (
	"crypto/tls"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func TestNATSRetriesARefusedReadingUnderANewID(t *testing.T) {
	t.Parallel()
	stream := &mockStream{capacity: 20}
	n := startNode(t, toBroker, "url: nats://"+stream.start(t, nil))
	newMeter(t).sendNumbered(n, 40)
	n.awaitAccepted(40)
	// This many refusals use up the numbered replacements.
	n.await("five refusals", func(s status) (enough bool) {
		stream.locked(func() { enough = stream.refusals >= 5 })
		return enough || s.Upstreams[0].Backlog < 20
	})
	equal(t, "backlog", n.status().Upstreams[0].Backlog, 20)
	n.kill()
	stream.locked(func() { stream.capacity = 40 })
	n.start()
	n.awaitDrained(0)
	equalLists(t, "stored", stream.numbers(t), span(0, 40))
	n.awaitLog("new IDs")
}

// nodeWithBrokerBacklog returns a stopped node with readings for an upstream that it
// could not reach, and a copy of its buffer.
func nodeWithBrokerBacklog(t testing.TB, readings int) (n *node, backup string) {
	t.Helper()
	n = startNode(t, toBroker, "url: 'file://missing/folder'")
	newMeter(t).sendNumbered(n, readings)
	n.stop()
	data, err := os.ReadFile(n.path("buffer.db"))
	must(t, err)
	return n, string(data)
}

func TestNATSDropsTheRepeatOfAReadingWithANewID(t *testing.T) {
	t.Parallel()
	stream := &mockStream{capacity: 5, grows: true}
	addr := stream.start(t, nil)
	n, backup := nodeWithBrokerBacklog(t, 10)
	n.configure(toBroker, "url: nats://"+addr)
	for range 2 {
		n.write("buffer.db", backup)
		n.start()
		n.awaitDrained(0)
		n.stop()
		equalLists(t, "stored", stream.numbers(t), span(0, 10))
	}
}

func TestNATSGoesOnWhenAStreamWithoutInterestAnswersZero(t *testing.T) {
	t.Parallel()
	stream := &mockStream{noInterest: true}
	addr := stream.start(t, nil)
	n, backup := nodeWithBrokerBacklog(t, 10)
	n.configure(toBroker, "url: nats://"+addr)
	for range 2 {
		n.write("buffer.db", backup)
		n.start()
		equal(t, "delivered", n.awaitDrained(0).Upstreams[0].Delivered, 10)
		n.stop()
	}
}

func TestNATSKeepsAReadingThatIsOnlyEverADuplicateOfNothing(t *testing.T) {
	t.Parallel()
	stream := &mockStream{allKnown: true}
	n := startNode(t, toBroker, "url: nats://"+stream.start(t, nil))
	newMeter(t).sendNumbered(n, 10)
	n.awaitAccepted(10)
	s := n.await("a verdict", func(s status) bool { return s.Upstreams[0].Delivered > 0 || s.Upstreams[0].Error != "" }).Upstreams[0]
	equal(t, "backlog", s.Backlog, 10)
	equal(t, s.Error, strings.Contains(s.Error, "has not stored it"), true)
}

func TestNATSConnectsToAServerThatBeginsWithTLS(t *testing.T) {
	t.Parallel()
	certs := brokerCertificates(t)
	pair, err := tls.LoadX509KeyPair(certs+"/server.crt", certs+"/server.key")
	must(t, err)
	stream := &mockStream{capacity: 10}
	addr := stream.start(t, &tls.Config{Certificates: []tls.Certificate{pair}})
	n := startNode(t, toBroker, fmt.Sprintf("url: 'natss://%s', ca_file: '%s/ca.crt'", addr, certs))
	s := n.await("a connection or a failure", func(s status) bool { return s.Upstreams[0].State != "connecting" })
	if s.Upstreams[0].Error != "" {
		t.Fatal(s.Upstreams[0].Error)
	}
	newMeter(t).sendNumbered(n, 10)
	n.awaitDrained(10)
	equalLists(t, "stored", stream.numbers(t), span(0, 10))
}

func TestMQTTPassesOverWhatABrokerDisconnectsFor(t *testing.T) {
	t.Parallel()
	b := &mockMQTTBroker{limit: 300}
	n := startNode(t, toBroker, "url: mqtt://"+serveMock(t, nil, b.serve))
	m := newMeter(t)
	wide := dataMessage(129, 5, make([]byte, 240))
	m.sendNumbered(n, 50)
	m.send(n, templateMessage(129, field{exampleEnterprise, 200, 240}), wide)
	m.sendNumbered(n, 50)
	s := n.awaitDrained(101).Upstreams[0]
	equal(t, "too large and delivered", [2]int{s.TooLarge, s.Delivered}, [2]int{1, 100})
	equalLists(t, "readings", b.numbers(t), span(0, 100))
	equal(t, "outages", len(n.logged("upstream is down")), 0)

	// The limit is not remembered, as the broker's may be raised.
	b.setLimit(1000)
	m.send(n, dataMessage(129, 6, []byte(strings.Repeat("a", 240))))
	equal(t, "delivered under a higher limit", n.awaitDrained(102).Upstreams[0].Delivered, 101)
}

func TestMQTTDoesNotReconnectForEachReadingThatIsTooLarge(t *testing.T) {
	t.Parallel()
	b := &mockMQTTBroker{limit: 10}
	addr := serveMock(t, nil, b.serve)
	n, _ := nodeWithBrokerBacklog(t, 200)
	n.configure(toBroker, "url: mqtt://"+addr)
	n.start()
	equal(t, "too large", n.awaitDrained(0).Upstreams[0].TooLarge, 200)
	n.stop()
	b.mu.Lock()
	defer b.mu.Unlock()
	equal(t, "connections", b.connections, 2)
}

func TestATooLargeReadingIsCountedThoughALaterOneHasExpired(t *testing.T) {
	t.Parallel()
	b := &mockMQTTBroker{limit: 10}
	addr := serveMock(t, nil, b.serve)
	n, _ := nodeWithBrokerBacklog(t, 1)
	n.start()
	yesterday := int(now() - 24*60*60)
	newMeter(t).send(n, templateMessage(129, field{0, 322, 4}, numberField), dataMessage(129, 1, be16(yesterday>>16, yesterday, 0, 1)))
	n.stop()
	n.configure(toBroker, "max_age: 1h, url: mqtt://"+addr)
	n.start()
	s := n.awaitDrained(0).Upstreams[0]
	equal(t, "too large and delivered", [2]int{s.TooLarge, s.Delivered}, [2]int{1, 0})
}

func TestMQTTClientIDMeetsAnAccessList(t *testing.T) {
	t.Parallel()
	b := startMosquitto(t, anyone, "acl_file "+tempFile(t, "pattern write site/%c/#\n"))
	keys := "topic: 'site/gateway-1/{meter}', url: " + b.url()
	tryLogins(t, []loginCase{
		{"its own", keys + ", client_id: gateway-1", ""},
		{"another", keys + ", client_id: gateway-2", "client_id"},
	})
}

// opensslCertificate has the CA in a folder sign NAME.crt, with more arguments
// for "openssl req".
func opensslCertificate(t testing.TB, dir, name string, args ...string) {
	t.Helper()
	common := strings.Fields(fmt.Sprintf("req -config /dev/null -x509 -CA ca.crt -CAkey ca.key -days 1 -nodes "+
		"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout %[1]s.key -out %[1]s.crt", name))
	cmd := exec.Command(testenv.Tool(t, "openssl"), append(common, args...)...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

// expectAdvice waits for the upstream's first error.
func (n *node) expectAdvice(want string) {
	n.t.Helper()
	got := n.awaitState(0, "down").Error
	if !strings.Contains(got, want) {
		n.t.Errorf("got %q, want %q in it", got, want)
	}
}

func TestAdviceOnAServersCertificateCanHelp(t *testing.T) {
	t.Parallel()
	const address = "subjectAltName=IP:127.0.0.1"
	for name, c := range map[string]struct {
		schemes, args, want string
	}{
		"only a common name": {"mqtts natss", "-subj /CN=127.0.0.1", "with a subjectAltName for 127.0.0.1"},
		"no name":            {"mqtts natss tls", "-subj /O=Example", "with a subjectAltName for 127.0.0.1"},
		"another address":    {"mqtts tls", "-subj /O=Example -addext subjectAltName=IP:127.0.0.2", `["127.0.0.2"]`},
		"for clients only":   {"mqtts", "-subj /CN=a -addext extendedKeyUsage=clientAuth -addext " + address, "serverAuth"},
		"SHA-1":              {"mqtts tls", "-subj /CN=a -sha1 -addext " + address, "SHA-256"},
	} {
		t.Run(name, func(t *testing.T) {
			certs := brokerCertificates(t)
			opensslCertificate(t, certs, "odd", strings.Fields(c.args)...)
			pair, err := tls.LoadX509KeyPair(certs+"/odd.crt", certs+"/odd.key")
			must(t, err)
			addr := new(mockStream).start(t, &tls.Config{Certificates: []tls.Certificate{pair}})
			for scheme := range strings.FieldsSeq(c.schemes) {
				keys := fmt.Sprintf("url: '%s://%s', ca_file: '%s/ca.crt'", scheme, addr, certs)
				if scheme == "tls" {
					keys += ", delivery: plain"
				}
				startNode(t, toBroker, keys).expectAdvice(c.want)
			}
		})
	}
}

func TestListenerSaysToReissueACertificateWithoutAName(t *testing.T) {
	t.Parallel()
	certs := brokerCertificates(t)
	opensslCertificate(t, certs, "nameless", "-subj", "/O=Example")
	files := func(name string) string {
		return fmt.Sprintf("ca_file: '%[1]s/ca.crt', cert_file: '%[1]s/%[2]s.crt', key_file: '%[1]s/%[2]s.key'", certs, name)
	}
	for _, scheme := range []string{"tls", "dtls"} {
		parent := startNode(t, "listen: [{url: '%s://127.0.0.1:0', allow_names: ['*'], %s}]\n"+quickBuffer+toJSONFile, scheme, files("server"))
		startNode(t, toBroker, fmt.Sprintf("url: '%s', delivery: acknowledged, %s", parent.urls[0], files("nameless")))
		refusal := parent.awaitLog("the client's certificate")
		equal(t, refusal, strings.Contains(refusal, "subjectAltName"), true)
	}
}
