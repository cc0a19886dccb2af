//go:build linux

package integration

import (
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pion/dtls/v3"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func TestIPFIXOverTCPAndTLSAndDTLS(t *testing.T) {
	t.Parallel()
	keys := t.TempDir()
	for _, args := range [][]string{{"ca"}, {"cert", "collector", "top"}} {
		equal(t, "exit code of keygen", cli(t, nil, append([]string{"keygen", "--dir", keys}, args...)...).code, 0)
	}
	certificate, err := tls.LoadX509KeyPair(filepath.Join(keys, "collector.crt"), filepath.Join(keys, "collector.key"))
	must(t, err)
	credentials := fmt.Sprintf("server_name: collector, cert_file: '%[1]s/top.crt', key_file: '%[1]s/top.key', ca_file: '%[1]s/ca.crt', ", keys)

	overTCP, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	overTLS, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{certificate}})
	must(t, err)
	overDTLS, err := dtls.ListenWithOptions("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}, dtls.WithCertificates(certificate))
	must(t, err)
	taps := []*ipfixTap{tapListener(t, overTCP), tapListener(t, overTLS), tapListener(t, overDTLS)}

	const count = 1000
	n := startNode(t, onLoopback+quickBuffer+namedNumber+"upstreams: [{url: 'tcp://%s', "+quickIPFIX+"}, "+
		"{url: 'tls://%s', "+credentials+quickIPFIX+"}, {url: 'dtls://%s', "+credentials+quickIPFIX+"}]", overTCP.Addr(), overTLS.Addr(), overDTLS.Addr())
	newMeter(t).sendNumbered(n, count)
	s := n.awaitDrained(count)
	for i, tap := range taps {
		sessions := tap.await(t, s.Upstreams[i])
		equalLists(t, s.Upstreams[i].Name, dumpedNumbers(t, ipfixDump(t, sessions...)), span(0, count))
		equal(t, "oversize", s.Upstreams[i].Oversize, 0)
		messages, withTemplate := splitIPFIX(sessions[0]), 0
		for _, message := range messages[1:] {
			if binary.BigEndian.Uint16(message[16:]) == 2 {
				withTemplate++
			}
		}
		// Only datagrams repeat their template.
		equal(t, "repeated templates", withTemplate, []int{0, 0, len(messages) - 1}[i])
	}
}

// nfacctd is pmacct's collector. It writes a row for each record.
type nfacctd struct {
	t    *testing.T
	dir  string
	addr netip.AddrPort
	cmd  *exec.Cmd
}

func newNfacctd(t *testing.T) *nfacctd {
	c := &nfacctd{t: t, dir: t.TempDir(), addr: unusedPort(t)}
	must(t, os.WriteFile(c.path("primitives"), []byte("name=number field_type=32473:103 len=4 semantics=u_int\n"), 0o600))
	must(t, os.WriteFile(c.path("nfacctd.conf"), fmt.Appendf(nil, `nfacctd_ip: 127.0.0.1
nfacctd_port: %d
nfacctd_time_new: true
plugins: print
aggregate_primitives: %s
aggregate: timestamp_arrival, export_proto_sysid, number
print_output: csv
print_output_file: %s
print_output_file_append: true
print_refresh_time: 1
print_cache_entries: 1021
`, c.addr.Port(), c.path("primitives"), c.path("rows.csv")), 0o600))
	t.Cleanup(func() {
		if c.cmd != nil {
			_ = syscall.Kill(-c.cmd.Process.Pid, syscall.SIGKILL) // The group has its plugin too.
			_ = c.cmd.Wait()
		}
	})
	return c
}

func (c *nfacctd) path(name string) string { return filepath.Join(c.dir, name) }

func (c *nfacctd) read(name string) string {
	data, _ := os.ReadFile(c.path(name)) // It may not be there yet.
	return string(data)
}

func (c *nfacctd) start() {
	c.t.Helper()
	log, err := os.Create(c.path("log"))
	must(c.t, err)
	cmd := exec.Command(testenv.Tool(c.t, "nfacctd"), "-f", c.path("nfacctd.conf"))
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	must(c.t, cmd.Start())
	c.cmd = cmd
	must(c.t, log.Close())
	eventually(c.t, "nfacctd to listen", func() bool { return strings.Contains(c.read("log"), "waiting for NetFlow/IPFIX data") })
}

func (c *nfacctd) stop() {
	c.t.Helper()
	must(c.t, c.cmd.Process.Signal(os.Interrupt))
	must(c.t, c.cmd.Wait())
	c.cmd = nil
}

// await returns how often each reading of meter 7 was counted, once all up to a
// number were.
func (c *nfacctd) await(count int) (packets map[int]int) {
	c.t.Helper()
	eventually(c.t, fmt.Sprint(count, " readings in nfacctd"), func() bool {
		packets = map[int]int{}
		for row := range strings.Lines(c.read("rows.csv")) {
			if cells := strings.Split(row, ","); len(cells) == 5 && cells[1] == "7" {
				number, err := strconv.Atoi(cells[2])
				must(c.t, err)
				times, err := strconv.Atoi(cells[3])
				must(c.t, err)
				packets[number] += times
			}
		}
		return len(packets) >= count
	})
	return packets
}

func TestNfacctdMissesNothingWhenItIsStoppedAndStarted(t *testing.T) {
	t.Parallel()
	// nfacctd keeps its port for a second or so after it stops reading. What it gets
	// meanwhile must still be unsettled when the port closes.
	const step, settle = 200, 4 * time.Second
	c, m := newNfacctd(t), newMeter(t)
	c.start()
	n := startNode(t, onLoopback+quickBuffer+namedNumber+"location: "+inNancy+"\nmeters: [{address: '%s', id: 7, name: boiler}]\n"+
		"upstreams: [{url: 'udp://%s', format: ipfix, max_delay: 50ms, settle: %s}]", m, c.addr, settle)
	// Each reading counts one packet, so that nfacctd's total says how often it came.
	m.send(n, templateMessage(128, numberField, field{0, 2, 4}))
	sent := 0
	send := func() {
		var messages [][]byte
		for end := sent + step; sent < end; sent += 25 {
			var records []byte
			for _, number := range span(sent, sent+25) {
				records = append(binary.BigEndian.AppendUint32(records, uint32(number)), 0, 0, 0, 1)
			}
			messages = append(messages, dataMessage(128, sent, records))
		}
		m.send(n, messages...)
	}
	send()
	n.awaitDrained(sent)

	// It stops while readings are unsettled, and more come during the outage.
	packets := n.status().Upstreams[0].Packets
	send()
	n.await("more packets", func(s status) bool { return s.Upstreams[0].Packets > packets })
	must(t, c.cmd.Process.Signal(os.Interrupt))
	eventually(t, "the outage", func() bool { send(); return n.status().Upstreams[0].State == "down" })
	unsettled := sent
	must(t, c.cmd.Wait())
	send()
	c.start()
	n.awaitDrained(sent)
	c.await(sent)

	// No reading is sent during this restart, so the node cannot notice it.
	c.stop()
	c.start()
	send()

	repeats := 0
	for number, times := range c.await(sent) {
		most := 1
		if number >= step && number < unsettled {
			most = 2
		}
		if repeats += times - 1; number >= sent || times < 1 || times > most {
			t.Fatalf("reading %d of %d was counted %d times", number, sent, times)
		}
	}
	t.Logf("%d readings, %d repeats", sent, repeats)
}
