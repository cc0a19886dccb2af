//go:build linux

package integration

import (
	"bytes"
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// toIPFIXFiles is what node.ipfixFiles finds.
const toIPFIXFiles = "url: 'file://readings.ipfix', format: ipfix"

// ipfixFiles returns the content of the finished files, in order.
func (n *node) ipfixFiles() (files [][]byte) {
	n.t.Helper()
	paths, err := filepath.Glob(n.path("readings-*.ipfix"))
	must(n.t, err)
	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(n.t, err)
		files = append(files, data)
	}
	return files
}

// ipfixTap keeps what each transport session brings. That makes an IPFIX file.
type ipfixTap struct {
	mu       sync.Mutex
	peers    []string
	sessions [][]byte
	largest  int
}

func (tap *ipfixTap) take(peer string, data []byte) {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	if !slices.Contains(tap.peers, peer) {
		tap.peers, tap.sessions = append(tap.peers, peer), append(tap.sessions, nil)
	}
	i := slices.Index(tap.peers, peer)
	tap.sessions[i], tap.largest = append(tap.sessions[i], data...), max(tap.largest, len(data))
}

// await returns the sessions once they hold as many messages as an upstream has sent.
func (tap *ipfixTap) await(t testing.TB, sent upstreamStatus) (sessions [][]byte) {
	t.Helper()
	eventually(t, "all that was sent", func() bool {
		tap.mu.Lock()
		defer tap.mu.Unlock()
		sessions = slices.Clone(tap.sessions)
		return len(splitIPFIX(slices.Concat(sessions...))) >= sent.Packets
	})
	return sessions
}

func tapUDP(t testing.TB) (*ipfixTap, net.Addr) {
	t.Helper()
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort("127.0.0.1:0")))
	must(t, err)
	must(t, conn.SetReadBuffer(4<<20))
	tap, reader := new(ipfixTap), new(sync.WaitGroup)
	t.Cleanup(func() { _ = conn.Close(); reader.Wait() })
	reader.Go(func() {
		for buf := make([]byte, 1<<16); ; {
			size, from, err := conn.ReadFromUDP(buf)
			if err != nil {
				return
			}
			tap.take(from.String(), buf[:size])
		}
	})
	return tap, conn.LocalAddr()
}

// tapListener reads until each sender closes its connection.
func tapListener(t testing.TB, l net.Listener) *ipfixTap {
	tap, readers := new(ipfixTap), new(sync.WaitGroup)
	t.Cleanup(func() { _ = l.Close(); readers.Wait() })
	readers.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			context.AfterFunc(t.Context(), func() { _ = conn.Close() })
			readers.Go(func() {
				defer func() { _ = conn.Close() }()
				buf := make([]byte, 1<<16)
				for size, err := conn.Read(buf); err == nil; size, err = conn.Read(buf) {
					tap.take(conn.RemoteAddr().String(), buf[:size])
				}
			})
		}
	})
	return tap
}

// splitIPFIX returns the whole messages at the start of a file.
func splitIPFIX(file []byte) (messages [][]byte) {
	for len(file) >= 16 {
		length := int(binary.BigEndian.Uint16(file[2:]))
		if length < 16 || length > len(file) {
			break
		}
		messages, file = append(messages, file[:length]), file[length:]
	}
	return messages
}

func runOnIPFIX(t testing.TB, file []byte, tool string, args ...string) (stdout, stderr string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "session.ipfix")
	must(t, os.WriteFile(path, file, 0o600))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var out, log bytes.Buffer
	cmd := exec.CommandContext(ctx, testenv.Tool(t, tool), append(args, path)...)
	cmd.Stdout, cmd.Stderr, cmd.Env = &out, &log, append(os.Environ(), "TZ=UTC")
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s: %v: %s", tool, err, &log)
	}
	return out.String(), log.String()
}

// dumped is a data record as ipfixDump shows it, with the fields of its lists in line.
type dumped struct {
	domain   uint32
	template string
	options  bool
	fields   []dumpedField
}

type dumpedField struct{ key, name, text string }

func (d dumped) get(name string) string {
	if i := slices.IndexFunc(d.fields, func(f dumpedField) bool { return f.name == name }); i >= 0 {
		return d.fields[i].text
	}
	return ""
}

func (d dumped) meter() uint32 {
	if id, err := strconv.ParseUint(d.get("originalObservationDomainId"), 10, 32); err == nil {
		return uint32(id)
	}
	return d.domain
}

// String leaves out the time of arrival.
func (d dumped) String() string {
	var words []string
	for _, f := range d.fields {
		if f.name != "observationTimeSeconds" {
			words = append(words, strings.TrimSuffix(f.name+"="+f.text, "="))
		}
	}
	return strings.Join(words, " ")
}

var dumpedLine = regexp.MustCompile(`^\t+\(([-\d/]+)\) +(\(S\))? *(\S+) : (?:\(len: \d+\) ?)?(.*)`)

// ipfixDump reads each file by itself. A warning fails the test.
func ipfixDump(t testing.TB, files ...[]byte) (all []dumped) {
	t.Helper()
	for _, file := range files {
		equal(t, "bytes in whole messages", len(slices.Concat(splitIPFIX(file)...)), len(file))
		out, warnings := runOnIPFIX(t, file, "ipfixDump", "--rfc5610", "--data", "--in")
		equal(t, "warnings of ipfixDump", warnings, "")
		var domain uint64
		for text := range strings.Lines(out) {
			if _, id, ok := strings.Cut(text, "observation domain id: "); ok {
				domain, _ = strconv.ParseUint(strings.TrimSpace(id), 10, 32) // A wrong 0 fails the test too.
			} else if strings.HasPrefix(text, "--- data record") {
				all = append(all, dumped{domain: uint32(domain)})
			} else if strings.HasPrefix(text, "\tcount:") {
				all[len(all)-1].template = strings.Fields(text)[3]
			} else if m := dumpedLine.FindStringSubmatch(text); m != nil {
				d := &all[len(all)-1]
				d.options, d.fields = d.options || m[2] != "", append(d.fields, dumpedField{m[1], m[3], strings.TrimSpace(m[4])})
			}
		}
	}
	return all
}

// having returns the records that have a field of the given name.
func having(all []dumped, name string) []dumped {
	return slices.DeleteFunc(slices.Clone(all), func(d dumped) bool {
		return !slices.ContainsFunc(d.fields, func(f dumpedField) bool { return f.name == name })
	})
}

func dumpedTexts(all []dumped) (texts []string) {
	for _, d := range all {
		texts = append(texts, d.String())
	}
	return texts
}

// namedNumber is the piece of config that dumpedNumbers needs.
const namedNumber = "elements: [{name: number, pen: 32473, id: 103, type: unsigned32}]\n"

func dumpedNumbers(t testing.TB, all []dumped) (numbers []int) {
	t.Helper()
	for _, d := range having(all, "number") {
		number, err := strconv.Atoi(d.get("number"))
		must(t, err)
		numbers = append(numbers, number)
	}
	return numbers
}

// tsharkComplaints returns what tshark says is malformed, undecodable or out of sequence.
func tsharkComplaints(t testing.TB, file []byte) (complaints []string) {
	t.Helper()
	out, _ := runOnIPFIX(t, file, "tshark", "-n", "-V", "-O", "cflow", "-r")
	equal(t, "messages that tshark shows", strings.Count(out, "FlowSequence:"), len(splitIPFIX(file)))
	for text := range strings.Lines(out) {
		if strings.Contains(text, "Expert Info") || strings.Contains(text, "Malformed") || strings.Contains(text, "no template found") {
			complaints = append(complaints, strings.TrimSpace(text))
		}
	}
	return complaints
}
