//go:build linux

package integration

import (
	"context"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// fullPipe returns the ends of a pipe that has no room.
func fullPipe(t *testing.T) (reader, writer *os.File) {
	t.Helper()
	reader, writer, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { _, _ = reader.Close(), writer.Close() })
	size, err := unix.FcntlInt(writer.Fd(), unix.F_GETPIPE_SZ, 0)
	must(t, err)
	_, err = writer.Write(make([]byte, size))
	must(t, err)
	return reader, writer
}

func TestALogThatCannotBeWrittenStopsNothing(t *testing.T) {
	t.Parallel()
	reader, writer := fullPipe(t)
	m := newMeter(t)
	m.to = unusedPort(t)
	n := newNode(t, "listen: [{url: 'udp://%s'}]\n"+quickBuffer+toJSONFile, m.to)
	cmd := command(context.Background(), t, n.args...)
	cmd.Stderr = writer
	must(t, cmd.Start())
	n.cmd, n.exited = cmd, make(chan struct{})
	go func() {
		_ = cmd.Wait() // ProcessState says how it ended.
		close(n.exited)
	}()
	eventually(t, "the admin socket", func() bool { return n.askTo("status").code != 1 })

	m.send(n, []byte{0xff})
	m.sendNumbered(n, 10)
	n.expectNumbered(10)
	n.stop()

	// Once nothing reads the pipe, each line is dropped at once.
	must(t, reader.Close())
	cmd = command(context.Background(), t, n.args...)
	cmd.Stderr = writer
	must(t, cmd.Start())
	eventually(t, "the problem", func() bool { return n.askTo("status").code == 2 })
	expectText(t, "the status", n.statusOutput(), "log: lines were dropped")
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	must(t, cmd.Wait())
}
