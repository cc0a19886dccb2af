//go:build linux

package integration

import (
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
)

type natsServer struct {
	*outsider
	url string
}

// startNATS starts a server with JetStream and more lines of config.
func startNATS(t testing.TB, more string, args ...any) natsServer {
	t.Helper()
	port := brokerPort(t)
	config := fmt.Sprintf("listen: 127.0.0.1:%d\njetstream {store_dir: %q, max_file: 100MB}\n", port, t.TempDir()) + fmt.Sprintf(more, args...)
	s := natsServer{startOutsider(t, "nats-server", "-c", tempFile(t, config)), fmt.Sprint("nats://127.0.0.1:", port)}
	s.await("Server is ready")
	return s
}

// natsStream is the stream READINGS.
type natsStream struct {
	t  testing.TB
	js nats.JetStreamContext
}

// addStream waits for a cluster to elect its leader.
func (s natsServer) addStream(config nats.StreamConfig, options ...nats.Option) natsStream {
	s.t.Helper()
	stream := s.stream(options...)
	config.Name, config.Subjects, config.Duplicates = "READINGS", []string{"concentrator.>"}, time.Hour
	var err error
	if !poll(func() bool { _, err = stream.js.AddStream(&config); return err == nil }) {
		s.t.Fatal(err)
	}
	return stream
}

func (s natsServer) connect(options ...nats.Option) *nats.Conn {
	s.t.Helper()
	client, err := nats.Connect(s.url, append(options, nats.NoReconnect())...)
	must(s.t, err)
	s.t.Cleanup(client.Close)
	return client
}

func (s natsServer) stream(options ...nats.Option) natsStream {
	s.t.Helper()
	js, err := s.connect(options...).JetStream(nats.MaxWait(time.Second))
	must(s.t, err)
	return natsStream{s.t, js}
}

func (s natsStream) info() (info *nats.StreamInfo) {
	s.t.Helper()
	eventually(s.t, "the stream's leader", func() bool {
		info, _ = s.js.StreamInfo("READINGS")
		return info != nil && (info.Cluster == nil || info.Cluster.Leader != "" || info.Config.Replicas == 1)
	})
	return info
}

// numbers returns each subject's readings in the order of the stream.
func (s natsStream) numbers() map[string][]int {
	s.t.Helper()
	found, state := map[string][]int{}, s.info().State
	for sequence := state.FirstSeq; state.Msgs > 0 && sequence <= state.LastSeq; sequence++ {
		var m *nats.RawStreamMsg
		eventually(s.t, fmt.Sprint("message ", sequence), func() bool { m, _ = s.js.GetMsg("READINGS", sequence); return m != nil })
		found[m.Subject] = append(found[m.Subject], lineNumbers(s.t, parseLines(s.t, string(m.Data)))...)
	}
	return found
}

func (s natsStream) expect(meters, each int) {
	s.t.Helper()
	found := s.numbers()
	equal(s.t, "subjects", len(found), meters)
	for subject, numbers := range found {
		equalLists(s.t, subject, numbers, span(0, each))
	}
}

func TestNATSClusterHoldsEachReadingOnceWhenLeaderAndNodeAreKilled(t *testing.T) {
	t.Parallel()
	const meters, each = 8, 300
	ports := []int{brokerPort(t), brokerPort(t), brokerPort(t)}
	var servers []natsServer
	for i, port := range ports {
		servers = append(servers, startNATS(t, "server_name: s%d\ncluster {name: test, listen: 127.0.0.1:%d, routes: ['nats://127.0.0.1:%d', 'nats://127.0.0.1:%d']}",
			i, port, ports[(i+1)%3], ports[(i+2)%3]))
	}
	leader := int(servers[0].addStream(nats.StreamConfig{Replicas: 3}).info().Cluster.Leader[1] - '0')
	servers[0], servers[leader] = servers[leader], servers[0]

	keys := fmt.Sprintf("url: '%s', fallback: ['%s', '%s']", servers[0].url, servers[1].url, servers[2].url)
	n := startNode(t, toBroker, keys+", rate: 20KiB/s")
	senders := make([]*meter, meters)
	var datagrams []datagram
	for i := range senders {
		senders[i] = newMeter(t)
		senders[i].write(n, numberTemplate)
	}
	for range each / 5 {
		for _, m := range senders {
			datagrams = append(datagrams, m.datagrams(m.numbered(5, 5))...)
		}
	}
	n.feed(datagrams)
	n.awaitAccepted(meters * each)
	n.awaitMidStream(50)

	// An old copy of the buffer makes sure that there are repeats to drop.
	n.kill()
	backup, err := os.ReadFile(n.path("buffer.db"))
	must(t, err)
	n.start()
	n.awaitMidStream(100)
	n.kill()
	n.write("buffer.db", string(backup))
	n.start()
	n.awaitMidStream(150)

	servers[0].kill()
	n.awaitState(0, "down")
	n.awaitMidStream(n.status().Upstreams[0].Delivered + 50)
	n.kill()
	n.configure(toBroker, keys)
	n.start()
	n.awaitDrained(0)
	servers[1].stream().expect(meters, each)
}

func TestNATSWaitsForAStreamAndForRoomInIt(t *testing.T) {
	t.Parallel()
	s := startNATS(t, "")
	n := startNode(t, toBroker, "url: "+s.url)
	newMeter(t).sendNumbered(n, 100)
	n.awaitAccepted(100)
	equal(t, "backlog", n.awaitUpstreamError("nats stream add").Backlog, 100)
	stream := s.addStream(nats.StreamConfig{MaxMsgs: 40, Discard: nats.DiscardNew})
	equal(t, "backlog", n.awaitUpstreamError("maximum messages").Backlog, 60)
	config := stream.info().Config
	config.MaxMsgs = -1
	_, err := stream.js.UpdateStream(&config)
	must(t, err)
	n.awaitDrained(100)
	stream.expect(1, 100)
}

func TestNATSTakesNoSubscribersReplyForAConfirmation(t *testing.T) {
	t.Parallel()
	s := startNATS(t, "")
	client := s.connect()
	_, err := client.Subscribe("concentrator.>", func(m *nats.Msg) { _ = m.Respond([]byte("{}")) })
	must(t, errors.Join(err, client.Flush()))
	n := startNode(t, toBroker, "url: "+s.url)
	newMeter(t).sendNumbered(n, 10)
	equal(t, "backlog", n.awaitUpstreamError("confirmed nothing").Backlog, 10)
}

func TestNATSNoticesAStalledServer(t *testing.T) {
	t.Parallel()
	s := startNATS(t, "")
	stream := s.addStream(nats.StreamConfig{})
	n := startNode(t, toBroker, "url: "+s.url)
	n.awaitState(0, "up")
	s.signal(syscall.SIGSTOP)
	newMeter(t).sendNumbered(n, 100)
	equal(t, "backlog", n.awaitUpstreamError("confirmed nothing").Backlog, 100)
	s.signal(syscall.SIGCONT)
	n.awaitDrained(100)
	stream.expect(1, 100)
}

func TestNATSPassesOverWhatTheServerCanNeverTake(t *testing.T) {
	t.Parallel()
	for more, config := range map[string]nats.StreamConfig{"max_payload: 500": {}, "": {MaxMsgSize: 300}} {
		s := startNATS(t, "%s", more)
		stream := s.addStream(config)
		sendWideAmongNumbered(t, startNode(t, toBroker, "url: "+s.url))
		stream.expect(1, 10)
	}
}

func TestNATSHasASubjectForEachHostileName(t *testing.T) {
	t.Parallel()
	s := startNATS(t, "")
	stream := s.addStream(nats.StreamConfig{})
	startWithHostileNames(t, "subject: 'concentrator.{node}.{meter}', url: "+s.url)
	found := stream.numbers()
	for i, name := range hostileNames {
		equalLists(t, name[1], found["concentrator."+hostileNode(i)+"."+name[1]], []int{i})
	}
}

// natsIdentity is an operator, an account or a user.
type natsIdentity struct {
	key               nkeys.KeyPair
	public, seed, jwt string
}

// newNATSIdentity has the issuer, or else the new identity itself, sign the claims.
func newNATSIdentity(t testing.TB, kind nkeys.PrefixByte, issuer *natsIdentity, claims string) *natsIdentity {
	t.Helper()
	key, err := nkeys.CreatePair(kind)
	must(t, err)
	public, err1 := key.PublicKey()
	seed, err2 := key.Seed()
	id := &natsIdentity{key: key, public: public, seed: string(seed)}
	if issuer == nil {
		issuer = id
	}
	encode := base64.RawURLEncoding.EncodeToString
	signed := encode([]byte(`{"typ":"JWT","alg":"ed25519-nkey"}`)) + "." +
		encode(fmt.Appendf(nil, `{"jti":"1","iss":%q,"sub":%q,"nats":{"version":2,"type":%q,%s}}`, issuer.public, public, kind, claims))
	signature, err3 := issuer.key.Sign([]byte(signed))
	must(t, errors.Join(err1, err2, err3))
	id.jwt = signed + "." + encode(signature)
	return id
}

func (id *natsIdentity) credentials(t testing.TB) string {
	return tempFile(t, fmt.Sprintf("-----BEGIN NATS USER JWT-----\n%s\n------END NATS USER JWT------\n\n"+
		"-----BEGIN USER NKEY SEED-----\n%s\n------END USER NKEY SEED------\n", id.jwt, id.seed))
}

func TestNATSLogins(t *testing.T) {
	t.Parallel()
	certs, strangers := brokerCertificates(t), brokerCertificates(t)
	secured := startNATS(t, "tls {ca_file: '%[1]s/ca.crt', cert_file: '%[1]s/server.crt', key_file: '%[1]s/server.key', verify: true, timeout: 30}\n"+
		"authorization {timeout: 30, users: [{user: gateway, password: %[2]q}, {user: reader, password: %[2]q, permissions: {publish: elsewhere}}]}", certs, rightSecret)
	secured.addStream(nats.StreamConfig{}, nats.RootCAs(certs+"/ca.crt"), nats.ClientCert(certs+"/client.crt", certs+"/client.key"), nats.UserInfo("gateway", rightSecret))
	byToken := startNATS(t, "authorization {token: %q}", rightSecret)
	byToken.addStream(nats.StreamConfig{}, nats.Token(rightSecret))

	const unlimited = `"subs":-1,"data":-1,"payload":-1`
	const limits = `"limits":{"conn":-1,"imports":-1,"exports":-1,"wildcards":true,` + unlimited
	operator := newNATSIdentity(t, nkeys.PrefixByteOperator, nil, `"tags":[]`)
	system := newNATSIdentity(t, nkeys.PrefixByteAccount, operator, limits+"}")
	account := newNATSIdentity(t, nkeys.PrefixByteAccount, operator, limits+`,"disk_storage":-1,"streams":-1}`)
	user, stranger := newNATSIdentity(t, nkeys.PrefixByteUser, account, unlimited), newNATSIdentity(t, nkeys.PrefixByteUser, account, unlimited)
	stranger.jwt = user.jwt
	byJWT := startNATS(t, "operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload: {%[2]s: %q, %s: %q}",
		tempFile(t, operator.jwt), system.public, system.jwt, account.public, account.jwt)
	byJWT.addStream(nats.StreamConfig{}, nats.UserCredentials(user.credentials(t)))

	overTLS := func(s natsServer, ca, own, user, password string) string {
		return fmt.Sprintf("url: %s, ca_file: '%s/ca.crt', cert_file: '%s/client.crt', key_file: '%[3]s/client.key', username: %s, password_file: %s",
			strings.Replace(s.url, "nats", "natss", 1), ca, own, user, password)
	}
	tryLogins(t, []loginCase{
		{"password", overTLS(secured, certs, certs, "gateway", "right"), ""},
		{"wrong password", overTLS(secured, certs, certs, "gateway", "wrong"), "check username and password_file"},
		{"no right to publish", overTLS(secured, certs, certs, "reader", "right"), "let this user publish"},
		{"wrong CA", overTLS(secured, strangers, certs, "gateway", "right"), "set ca_file"},
		{"wrong certificate", overTLS(secured, certs, strangers, "gateway", "right"), "cert_file"},
		{"TLS to a clear server", overTLS(byToken, certs, certs, "gateway", "right"), "does not offer TLS"},
		{"clear to a TLS server", "url: " + secured.url, "write natss://"},
		{"token", "token_file: right, url: " + byToken.url, ""},
		{"wrong token", "token_file: wrong, url: " + byToken.url, "token_file"},
		{"credentials", fmt.Sprintf("url: %s, credentials_file: '%s'", byJWT.url, user.credentials(t)), ""},
		{"wrong credentials", fmt.Sprintf("url: %s, credentials_file: '%s'", byJWT.url, stranger.credentials(t)), "credentials_file"},
	})
}
