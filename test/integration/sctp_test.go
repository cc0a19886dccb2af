//go:build linux

package integration

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSCTPWorksOrSaysThatTheKernelLacksIt(t *testing.T) {
	t.Parallel()
	k, addr := newStreamKind(t, "sctp"), unusedPort(t)
	if withSCTPSocket(addr, func(int, unix.Sockaddr, *os.File) error { return nil }) == nil {
		acknowledgeOverStream(t, k)
		return
	}
	n := newNode(t, "%s", k.listening(addr, "")+quickBuffer)
	out := cli(t, nil, n.args...)
	equal(t, "exit code", out.code, 1)
	expectText(t, "a listener's error", out.stderr, "this kernel has no SCTP", "modprobe sctp")

	n = startNode(t, "%s", onLoopback+quickBuffer+k.sending(addr, plainStream))
	expectText(t, "an upstream's error", n.awaitState(0, "down").Error, "this kernel has no SCTP", "tcp://")
}
