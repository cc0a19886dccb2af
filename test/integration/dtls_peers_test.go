//go:build linux

package integration

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pion/dtls/v2"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// peerKeys holds a PSK for "child", and certificates for it and for "parent".
type peerKeys struct {
	keyFolder
	certified bool
}

func withPSKAndWithCertificates(t *testing.T, test func(*testing.T, peerKeys)) {
	for name, certified := range map[string]bool{"PSK": false, "certificates": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			keys := peerKeys{newPSKs(t, "child"), certified}
			keys.addCertificates("parent", "child")
			test(t, keys)
		})
	}
}

func (k peerKeys) startListener() *node {
	credentials := k.psk("children")
	if k.certified {
		credentials = k.certificate("parent") + ", allow_names: [child]"
	}
	return startNode(k.t, "listen: [{url: 'dtls://127.0.0.1:0', %s}]\n"+quickBuffer+toJSONFile+"meters: [{identity: child, id: 7}]", credentials)
}

func (k peerKeys) startPlainSender(to fmt.Stringer, more string) *node {
	credentials := k.psk("child")
	if k.certified {
		credentials = k.certificate("child") + ", server_name: parent"
	}
	return startNode(k.t, onLoopback+quickBuffer+"upstreams: [{url: 'dtls://%s', "+plainAndQuick+", %s}]", to, credentials+more)
}

// openSSL starts s_client or s_server, which pass messages on as they are.
func (k peerKeys) openSSL(name string, args ...string) (in io.Writer, out io.Reader) {
	k.t.Helper()
	args = append(args, "-dtls1_2", "-quiet")
	if k.certified {
		args = append(args, "-cert", k.path(name+".crt"), "-key", k.path(name+".key"), "-CAfile", k.path("ca.crt"), "-verify_return_error")
	} else {
		// Newer versions of OpenSSL rank an 8-byte tag below their default level.
		args = append(args, "-psk", k.hexKey("child"), "-psk_identity", "child", "-cipher", "PSK-AES128-CCM8:@SECLEVEL=0")
	}
	ctx, cancel := context.WithTimeout(k.t.Context(), 2*patience)
	k.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, testenv.Tool(k.t, "openssl"), args...)
	var log strings.Builder
	cmd.Stderr, cmd.SysProcAttr = &log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	in, err := cmd.StdinPipe()
	must(k.t, err)
	out, err = cmd.StdoutPipe()
	must(k.t, err)
	must(k.t, cmd.Start())
	k.t.Cleanup(func() {
		if _ = cmd.Wait(); k.t.Failed() { // The end of the context has killed it.
			k.t.Logf("openssl said:\n%s", &log)
		}
	})
	return in, out
}

func (k peerKeys) pionV2(name string) *dtls.Config {
	k.t.Helper()
	if !k.certified {
		key := unhex(k.t, k.hexKey("child"))
		return &dtls.Config{
			PSK: func([]byte) ([]byte, error) { return key, nil }, PSKIdentityHint: []byte("child"),
			CipherSuites: []dtls.CipherSuiteID{dtls.TLS_PSK_WITH_AES_128_CCM_8},
		}
	}
	pair, err := tls.LoadX509KeyPair(k.path(name+".crt"), k.path(name+".key"))
	must(k.t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(k.read("ca.crt")))
	return &dtls.Config{
		Certificates: []tls.Certificate{pair}, RootCAs: roots, ServerName: "parent", ClientCAs: roots, ClientAuth: dtls.RequireAndVerifyClientCert,
	}
}

// passOn gives a collector, from a port of their own, the messages that read returns.
func passOn(c *collector, read func([]byte) (int, error)) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(c.addr))
	if err != nil {
		c.t.Error(err)
		return
	}
	defer func() { _ = conn.Close() }()
	buf := make([]byte, 2048)
	for size, err := read(buf); err == nil; size, err = read(buf) {
		_, _ = conn.Write(buf[:size]) // The test misses the readings.
	}
}

// servePionV2 puts a DTLS server in front of a collector. Like most, it says nothing
// to a record of a session that it does not have.
func (k peerKeys) servePionV2(c *collector) netip.AddrPort {
	k.t.Helper()
	ctx, config := k.t.Context(), k.pionV2("parent")
	config.ConnectContextMaker = func() (context.Context, func()) { return context.WithTimeout(ctx, patience) }
	listener, err := dtls.Listen("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}, config)
	must(k.t, err)
	var serving sync.WaitGroup
	serving.Go(func() {
		for ctx.Err() == nil {
			if conn, err := listener.Accept(); err == nil {
				context.AfterFunc(ctx, func() { _ = conn.Close() })
				serving.Go(func() { passOn(c, conn.Read) })
			}
		}
	})
	k.t.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
	})
	return netip.MustParseAddrPort(listener.Addr().String())
}

// expectHeard sends readings over a session, and checks that the node has them
// under the sender's identity.
func expectHeard(t *testing.T, n *node, session io.Writer) {
	t.Helper()
	for _, message := range append([][]byte{numberTemplate}, new(meter).numbered(30, 10)...) {
		_, err := session.Write(message)
		must(t, err)
		n.fed++
		n.awaitRead() // Else a pipe would join two messages.
	}
	n.expectNumbered(30)
	equal(t, "meter", n.lines(jsonFile, 1)[0].Meter, 7)
	n.expectDropped(nil)
}

func TestListenerHearsOpenSSL(t *testing.T) {
	t.Parallel()
	withPSKAndWithCertificates(t, func(t *testing.T, keys peerKeys) {
		n := keys.startListener()
		in, _ := keys.openSSL("child", "s_client", "-connect", n.addr(0).String(), "-verify_hostname", "parent")
		expectHeard(t, n, in)
	})
}

func TestListenerHearsPionV2(t *testing.T) {
	t.Parallel()
	withPSKAndWithCertificates(t, func(t *testing.T, keys peerKeys) {
		n := keys.startListener()
		conn, err := dtls.Dial("udp", net.UDPAddrFromAddrPort(n.addr(0)), keys.pionV2("child"))
		must(t, err)
		defer func() { _ = conn.Close() }()
		expectHeard(t, n, conn)
	})
}

func TestUpstreamReachesOpenSSL(t *testing.T) {
	t.Parallel()
	withPSKAndWithCertificates(t, func(t *testing.T, keys peerKeys) {
		c, addr := newCollector(t), unusedPort(t)
		args := []string{"s_server", "-accept", addr.String(), "-nocert"}
		if keys.certified {
			args = append(args[:3], "-Verify", "1")
		}
		var reading sync.WaitGroup
		t.Cleanup(reading.Wait)
		_, out := keys.openSSL("parent", args...)
		reading.Go(func() {
			passOn(c, func(buf []byte) (int, error) {
				if _, err := io.ReadFull(out, buf[:2]); err != nil {
					return 0, err
				}
				size := max(int(binary.BigEndian.Uint16(buf)&0x3ff), 2)
				_, err := io.ReadFull(out, buf[2:size])
				return size, err
			})
		})
		newMeter(t).sendNumbered(keys.startPlainSender(addr, ""), 100)
		equalLists(t, "readings", numbers(c.awaitCount(100)), span(0, 100))
	})
}

func TestUpstreamReachesPionV2(t *testing.T) {
	t.Parallel()
	withPSKAndWithCertificates(t, func(t *testing.T, keys peerKeys) {
		c := newCollector(t)
		newMeter(t).sendNumbered(keys.startPlainSender(keys.servePionV2(c), ""), 100)
		equalLists(t, "readings", numbers(c.awaitCount(100)), span(0, 100))
	})
}

func TestPlainDTLSGetsOverAnUnannouncedRestartOfThePeer(t *testing.T) {
	t.Parallel()
	keys, m := peerKeys{keyFolder: newPSKs(t, "child")}, newMeter(t)
	before, after := newCollector(t), newCollector(t)
	link := newRelay(t, keys.servePionV2(before), radio{})
	n := keys.startPlainSender(link, ", renew: 2s")
	m.sendNumbered(n, 100)
	equalLists(t, "before the restart", numbers(before.awaitCount(100)[:100]), span(0, 100))
	// To the node, a second server at the same address is the first one restarted.
	link.setParent(keys.servePionV2(after))
	began := time.Now()
	m.sendNumbered(n, 100)
	got := numbers(after.awaitNumber(199))
	t.Logf("it took %s, and repeated %d readings", time.Since(began).Round(time.Second/10), len(got)-100)
	equalLists(t, "after the restart", got, span(min(got[0], 100), 200))
}
