package main

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSimulateCommand(t *testing.T) {
	t.Parallel()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = socket.Close() }()
	table := filepath.Join(t.TempDir(), "log.csv")
	if err := os.WriteFile(table, []byte("node,temp\n1,21.5\n2,22\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		args []string
		want string
	}{
		{[]string{"--meters", "2", "--count", "3", "--interval", "0s"}, "meters 2, datagrams 8, readings 6, bytes 180\n"},
		{[]string{"--csv", table, "--meter-column", "node"}, "{name: temp, pen: 32473, id: 100, type: signed16, scale: 0.1}"},
		{[]string{"--csv", table, "--field", "temp", "--dry-run"}, "080700800400d7\n080701800400dc\n"},
		{[]string{"--csv", table, "--count", "1"}, "--count is for synthetic meters"},
		{[]string{"--csv", table, "--speed", "2"}, "need --time-column"},
		{[]string{"--csv", table, "--hex", table}, "not both"},
		{[]string{"--dialect", "contiki"}, "use rfc8272, bare"},
		{[]string{"--records", "73"}, "from 1 to 72"},
		{[]string{"--rate", "-1"}, "0 or more"},
		{[]string{table}, "needs a flag"},
	} {
		var out strings.Builder
		cmd := simulateCommand()
		cmd.SilenceUsage = true
		cmd.SetOut(&out)
		cmd.SetErr(&out)
		cmd.SetArgs(append(c.args, "--to", socket.LocalAddr().String()))
		if err := cmd.ExecuteContext(t.Context()); !strings.Contains(out.String(), c.want) {
			t.Errorf("%q: error %v, and the output lacks %q:\n%s", c.args, err, c.want, &out)
		}
	}
}
