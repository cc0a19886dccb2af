package dtls

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	dtls2 "github.com/pion/dtls/v2"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// openSSL is a running s_client or s_server.
type openSSL struct {
	in  io.WriteCloser
	out *bufio.Scanner
}

func startOpenSSL(t *testing.T, args ...string) openSSL {
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	cmd := exec.CommandContext(ctx, testenv.Tool(t, "openssl"), args...)
	in, out := must(cmd.StdinPipe())(t), must(cmd.StdoutPipe())(t)
	cmd.Stderr = cmd.Stdout
	noError(t, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // It was killed.
	})
	return openSSL{in, bufio.NewScanner(out)}
}

// expect returns what follows the text on the first line that has it.
func (o openSSL) expect(t *testing.T, text string) string {
	t.Helper()
	var seen []string
	for o.out.Scan() {
		if _, rest, ok := strings.Cut(o.out.Text(), text); ok {
			return rest
		}
		seen = append(seen, o.out.Text())
	}
	t.Fatalf("openssl never said %q:\n%s", text, strings.Join(seen, "\n"))
	return ""
}

// addRSA has OpenSSL issue a certificate with an RSA key and only a common name.
func (p pki) addRSA(t *testing.T, name string) {
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes",
		"-subj", "/CN="+name, "-CA", p.Path("ca.crt"), "-CAkey", p.Path("ca.key"), "-keyout", p.Path(name+".key"), "-out",
		p.Path(name+".crt"))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func (p pki) openSSLFlags(name string) []string {
	f := p.files(name)
	return []string{"-cert", f.Cert, "-key", f.Key, "-CAfile", f.CA, "-verify_return_error"}
}

func TestDTLSWithOpenSSL(t *testing.T) {
	t.Parallel()
	ca := newPKI(t)
	ca.addRSA(t, "rsa")
	cases := []struct {
		cipher, parent, child string
		overhead              int
	}{
		{"PSK-AES128-CCM8", "", "a", 29},
		{"PSK-CHACHA20-POLY1305", "", "a", 29},
		{"PSK-AES128-GCM-SHA256", "", "a", 37},
		{"PSK-AES128-CCM", "", "a", 37},
		{"ECDHE-ECDSA-AES128-CCM8", "parent", "child", 29},
		{"ECDHE-ECDSA-AES128-GCM-SHA256", "parent", "rsa", 37},
		{"ECDHE-ECDSA-AES256-GCM-SHA384", "parent", "child", 37},
		{"ECDHE-RSA-AES128-GCM-SHA256", "rsa", "rsa", 37},
		{"ECDHE-RSA-AES256-GCM-SHA384", "rsa", "child", 37},
	}
	if len(cases) != len(record.Suites(true, true)) {
		t.Error("a suite has no case")
	}
	for _, c := range cases {
		// Newer versions of OpenSSL rank an 8-byte tag below their default level.
		common := []string{"-dtls1_2", "-cipher", c.cipher + ":@SECLEVEL=0"}
		server, client := pskServer(t, bothKeys), pskClient(t, "a:"+keyA)
		asClient := []string{"-psk", keyA, "-psk_identity", "a"}
		asServer := append([]string{"-nocert", "-psk_hint", "a hint"}, asClient...)
		if c.parent != "" {
			server = must(credentials.LoadServer(ca.files(c.parent), []string{c.child}))(t)
			client = must(credentials.LoadClient(ca.files(c.child), c.parent))(t)
			asClient = append(ca.openSSLFlags(c.child), "-verify_hostname", c.parent)
			asServer = append(ca.openSSLFlags(c.parent), "-Verify", "1")
		}
		t.Run("s_client "+c.cipher, func(t *testing.T) {
			t.Parallel()
			e := serveEcho(t, ListenOptions{Server: server, ConnectionID: true})
			wire := newTap(t, e.Addr(), nil)
			o := startOpenSSL(t, slices.Concat([]string{"s_client", "-connect", wire.addr().String()}, common, asClient)...)
			const message = "a reading\n"
			must(io.WriteString(o.in, message))(t)
			o.expect(t, "a reading")
			_, down := wire.seen()
			if got := len(down[len(down)-1]) - len(message); got != c.overhead || e.session().Overhead() != got {
				t.Errorf("overhead is %d and reported as %d, want %d", got, e.session().Overhead(), c.overhead)
			}
			noError(t, o.in.Close())
			waitFor(t, "close_notify", func() bool { return e.closedCount() == 1 })
			if !slices.Equal(e.got(), []string{c.child + " " + message}) || len(e.refused()) > 0 {
				t.Errorf("got %q, refused %v", e.got(), e.refused())
			}
		})
		t.Run("s_server "+c.cipher, func(t *testing.T) {
			t.Parallel()
			o := startOpenSSL(t, slices.Concat([]string{"s_server", "-accept", "127.0.0.1:0"}, common, asServer)...)
			conn := mustDial(t, must(netip.ParseAddrPort(o.expect(t, "ACCEPT ")))(t), client, Options{ConnectionID: true})
			noError(t, conn.Write([]byte("a reading\n")))
			o.expect(t, "a reading")
			must(io.WriteString(o.in, "a reply\n"))(t)
			if got, err := readMessage(conn); got != "a reply\n" || conn.Overhead() != c.overhead {
				t.Errorf("Read = %q, %v, with overhead %d", got, err, conn.Overhead())
			}
			noError(t, conn.Close())
			o.expect(t, "DONE")
		})
	}
}

func TestDTLSRefusesOpenSSL(t *testing.T) {
	t.Parallel()
	server := newPKI(t).server(t, "*")
	for name, c := range map[string]struct {
		why  transport.Refusal
		args []string
	}{
		"no certificate": {transport.BadCertificate, []string{"-dtls1_2"}},
		"wrong key":      {transport.WrongKey, []string{"-dtls1_2", "-cipher", "PSK", "-psk", keyB, "-psk_identity", "a"}},
		"CBC": {transport.HandshakeFailed,
			[]string{"-dtls1_2", "-cipher", "PSK-AES128-CBC-SHA256", "-psk", keyA, "-psk_identity", "a"}},
		"DTLS 1.0": {transport.HandshakeFailed, []string{"-dtls1", "-cipher", "ALL:@SECLEVEL=0"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e := serveEcho(t, ListenOptions{Server: server})
			startOpenSSL(t, append([]string{"s_client", "-connect", e.Addr().String()}, c.args...)...).expect(t, "error")
			waitFor(t, "the refusal", func() bool { return len(e.refused()) > 0 })
			e.stop()
			if !slices.Equal(e.refusals, []transport.Refusal{c.why}) {
				t.Errorf("refused %v %v, want %s", e.refusals, e.errors, c.why)
			}
		})
	}
}

func TestDTLSWithPionV2(t *testing.T) {
	t.Parallel()
	ca := newPKI(t)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(ca.Path("ca.crt")))(t))
	certified := func(name string) *dtls2.Config {
		return &dtls2.Config{
			Certificates: []tls.Certificate{must(tls.LoadX509KeyPair(ca.files(name).Cert, ca.files(name).Key))(t)},
			RootCAs:      roots, ServerName: "parent", ClientCAs: roots, ClientAuth: dtls2.RequireAndVerifyClientCert,
		}
	}
	keyed := &dtls2.Config{
		PSK:             func([]byte) ([]byte, error) { return hex.DecodeString(keyA) },
		PSKIdentityHint: []byte("a"), CipherSuites: []dtls2.CipherSuiteID{dtls2.TLS_PSK_WITH_AES_128_CCM_8},
	}
	for _, c := range []struct {
		identity           string
		ours               *credentials.Client
		asClient, asServer *dtls2.Config
	}{
		{"a", pskClient(t, "a:"+keyA), keyed, keyed},
		{"child", ca.client(t, "child"), certified("child"), certified("parent")},
	} {
		t.Run("as client "+c.identity, func(t *testing.T) {
			e := serveEcho(t, ListenOptions{Server: ca.server(t, "child"), ConnectionID: true})
			conn := must(dtls2.Client(socketTo(t, netip.AddrPort{}, e.Addr()), c.asClient))(t)
			defer func() { _ = conn.Close() }()
			must(conn.Write([]byte("a reading")))(t)
			buf := make([]byte, 100)
			if n := must(conn.Read(buf))(t); string(buf[:n]) != "a reading" || e.session().Identity() != c.identity {
				t.Errorf("read %q as %s", buf[:n], e.session().Identity())
			}
			e.stop()
			must(io.Copy(io.Discard, conn))(t) // It ends with close_notify.
		})
		t.Run("as server "+c.identity, func(t *testing.T) {
			l := must(dtls2.Listen("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}, c.asServer))(t)
			done := make(chan struct{})
			defer func() {
				_ = l.Close()
				<-done
			}()
			go func() {
				defer close(done)
				if conn, err := l.Accept(); err == nil {
					_, _ = io.Copy(conn, conn)
					_ = conn.Close()
				}
			}()
			conn := mustDial(t, netip.MustParseAddrPort(l.Addr().String()), c.ours, Options{ConnectionID: true, MTU: 102})
			roundTrip(t, conn, "a reading")
			drain(conn)
			if !conn.Shutdown(t.Context()) {
				t.Error("close_notify was not answered")
			}
		})
	}
}
