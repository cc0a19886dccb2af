package transport

import (
	"errors"
	"net/netip"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func TestReplyOverUDPFailsRatherThanWaitForAFullSocket(t *testing.T) {
	// The thread stays locked, so it ends with the test, and its namespace with it.
	runtime.LockOSThread()
	err := unix.Unshare(unix.CLONE_NEWNET)
	if err != nil {
		testenv.Missing(t, "it needs root, to make a network namespace: "+err.Error())
	}
	// Datagrams count against their socket while they wait for this very slow link.
	for _, line := range []string{"ip link set lo up", "tc qdisc add dev lo root tbf rate 8bit burst 2000 limit 100000000"} {
		words := strings.Fields(line)
		out, err := exec.Command(testenv.Tool(t, words[0]), words[1:]...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v: %s", line, err, out)
		}
	}
	s, err := ListenUDP(URL{Scheme: UDP, Host: "127.0.0.1"}, 0)
	if err != nil {
		t.Fatal(err)
	}
	failure := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 50000 && err == nil; i++ {
			err = s.WriteTo(make([]byte, 1000), Path{Remote: netip.MustParseAddrPort("127.0.0.1:9")})
		}
		failure <- err
	}()
	select {
	case err = <-failure:
	case <-time.After(time.Minute):
		t.Fatal("a reply waits for room")
	}
	if !errors.Is(err, unix.EAGAIN) {
		t.Errorf("the last reply gave %v, want EAGAIN", err)
	}
	_ = s.Close()
}
