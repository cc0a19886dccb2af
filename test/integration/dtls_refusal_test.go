//go:build linux

package integration

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// expire signs a certificate again, with an end an hour ago.
func (k keyFolder) expire(name string) {
	k.t.Helper()
	ca, err := tls.LoadX509KeyPair(k.path("ca.crt"), k.path("ca.key"))
	must(k.t, err)
	pair, err := tls.LoadX509KeyPair(k.path(name+".crt"), k.path(name+".key"))
	must(k.t, err)
	pair.Leaf.NotAfter = time.Now().Add(-time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, pair.Leaf, ca.Leaf, pair.Leaf.PublicKey, ca.PrivateKey)
	must(k.t, err)
	must(k.t, os.WriteFile(k.path(name+".crt"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
}

// secrets returns the ways in which the folder's keys might be printed.
func (k keyFolder) secrets() (texts []string) {
	k.t.Helper()
	key := k.hexKey("child")
	texts = append(texts, key, strings.ToUpper(key), base64.RawStdEncoding.EncodeToString(unhex(k.t, key))[:20])
	files, err := filepath.Glob(k.path("*.key"))
	must(k.t, err)
	for _, file := range files {
		lines := strings.Split(k.read(filepath.Base(file)), "\n")
		texts = append(texts, lines[1:3]...)
	}
	return texts
}

func expectNoSecrets(t *testing.T, secrets []string, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		said := n.statusOutput() + n.statusOutput("--json") + cli(t, nil, "check", "--config", n.path("config.yaml")).stdout + n.log() + n.stdout()
		for _, secret := range secrets {
			if strings.Contains(said, secret) {
				t.Errorf("the key %s is in:\n%s", secret, said)
			}
		}
	}
}

func TestListenerRefusesAndCountsStrangersAndShowsNoKey(t *testing.T) {
	t.Parallel()
	const talkative = "log: {level: debug}\n"
	keys, others := newPSKs(t, "child"), newPSKs(t, "child", "stranger")
	keys.addCertificates("parent", "child", "unlisted", "expired")
	keys.expire("expired")
	secrets := append(keys.secrets(), others.secrets()...)
	startChild := func(t *testing.T, url, credentials string) *node {
		n := startNode(t, onLoopback+quickBuffer+talkative+"upstreams: [{url: '%s', delivery: acknowledged, "+briskly+", %s}]", url, credentials)
		newMeter(t).sendNumbered(n, 10)
		return n
	}
	for reason, c := range map[string]struct{ scheme, credentials, childSays, parentSays string }{
		"wrong_key":        {"dtls", others.psk("child"), "another key", "another key"},
		"unknown_identity": {"dtls", others.psk("stranger"), "does not know this identity", "stranger"},
		"unlisted_name":    {"dtls", keys.certificate("unlisted") + ", server_name: parent", "allow_names", "allow_names"},
		"bad_certificate":  {"dtls", keys.certificate("expired") + ", server_name: parent", "check its dates", "expired on"},
		"clear_text":       {"udp", "", "", "not DTLS"},
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			parent := startNode(t, "listen: [{url: 'dtls://127.0.0.1:0', %s, %s, allow_names: [child, expired]}]\n"+quickBuffer+toJSONFile+talkative,
				keys.psk("children"), keys.certificate("parent"))
			refused := startChild(t, c.scheme+"://"+parent.addr(0).String(), c.credentials)
			parent.await("the refusal", func(s status) bool { return s.Dropped[reason] > 0 })
			parent.awaitLog(reason, c.parentSays)
			if c.childSays != "" {
				expectText(t, "the child's error", refused.awaitState(0, "down").Error, c.childSays)
			}

			welcome := startChild(t, parent.urls[0], keys.psk("child"))
			welcome.awaitDrained(10)
			parent.expectNumbered(10)
			equal(t, "backlog of the refused child", refused.awaitAccepted(10).Upstreams[0].Backlog, 10)
			expectNoSecrets(t, secrets, parent, refused, welcome)
		})
	}
}

func TestChildRefusesAParentWithTheWrongCertificate(t *testing.T) {
	t.Parallel()
	keys := newPSKs(t, "child")
	keys.addCertificates("child", "old", "other")
	keys.expire("old")
	for name, c := range map[string]struct{ has, expected, says string }{
		"expired": {"old", "old", "expired on"}, "another name": {"other", "parent", "server_name"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			parent := startNode(t, "listen: [{url: 'dtls://127.0.0.1:0', %s, allow_names: [child]}]\n"+quickBuffer+toJSONFile, keys.certificate(c.has))
			child := startNode(t, onLoopback+quickBuffer+"upstreams: [{url: '%s', delivery: acknowledged, "+briskly+", %s, server_name: %s}]",
				parent.urls[0], keys.certificate("child"), c.expected)
			newMeter(t).sendNumbered(child, 10)
			expectText(t, "the error", child.awaitState(0, "down").Error, c.says)
			s := parent.await("the failed handshake", func(s status) bool { return s.Dropped["handshake_failed"] > 0 })
			equal(t, "messages at the parent", s.messages(), 0)
			expectNoSecrets(t, keys.secrets(), parent, child)
		})
	}
}
