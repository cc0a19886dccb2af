package dtls

import (
	"context"
	"errors"
	"io"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/pion/dtls/v3/pkg/protocol"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/credentials"
	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
)

// drain reads in the background as a forwarder does, and delivers the error that ends
// the reading.
func drain(c *clientConn) <-chan error {
	done := make(chan error, 1)
	go func() {
		for {
			if _, err := readMessage(c); err != nil {
				done <- err
				return
			}
		}
	}()
	return done
}

func TestDTLSCloseNotifyIsAnsweredAfterEveryMessage(t *testing.T) {
	t.Parallel()
	for _, cid := range []bool{false, true} {
		e := serveEcho(t, ListenOptions{ConnectionID: cid})
		wire, gate := newTap(t, e.Addr(), nil), make(chan struct{})
		e.mu.Lock()
		e.before = func(transport.Session, []byte) { <-gate }
		e.mu.Unlock()
		conn := mustDial(t, wire.addr(), pskClient(t, "a:"+keyA), Options{ConnectionID: cid})
		reading := drain(conn)
		for range 50 {
			noError(t, conn.Write([]byte("x")))
		}
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		if conn.Shutdown(ctx) {
			t.Error("answered while messages were waiting")
		}
		cancel()
		close(gate)
		if !conn.Shutdown(t.Context()) || len(e.got()) != 50 || !errors.Is(<-reading, io.EOF) {
			t.Errorf("no answer, or one after %d messages", len(e.got()))
		}
		waitFor(t, "Closed", func() bool { return e.closedCount() == 1 })
	}
}

func TestDTLSListenerShutdownIsNoAnswerToCloseNotify(t *testing.T) {
	t.Parallel()
	e, said := serveEcho(t, ListenOptions{}), make(chan struct{}, 8)
	wire := newTap(t, e.Addr(), func(up bool, d []byte) bool {
		lose := up && record.Record(d).Kind() == protocol.ContentTypeAlert
		if lose {
			said <- struct{}{}
		}
		return lose
	})
	conn := mustDial(t, wire.addr(), pskClient(t, "a:"+keyA), Options{})
	reading, answered := drain(conn), make(chan bool)
	go func() { answered <- conn.Shutdown(t.Context()) }()
	<-said
	e.stop()
	if err := <-reading; <-answered || !errors.Is(err, io.EOF) || e.closedCount() != 1 {
		t.Errorf("answered, or Read = %v with %d closed", err, e.closedCount())
	}
}

func TestDTLSReloadEndsWithdrawnSessions(t *testing.T) {
	t.Parallel()
	ca := newPKI(t)
	files := ca.files("parent")
	files.PSK = pskFiles(t, bothKeys+"\nc:"+keyA).PSK
	e := serveEcho(t, ListenOptions{Server: must(credentials.LoadServer(files, []string{"*"}))(t)})
	dial := func(c *credentials.Client) *clientConn { return mustDial(t, e.Addr(), c, Options{}) }
	kept := []*clientConn{dial(pskClient(t, "a:"+keyA)), dial(ca.client(t, "child"))}
	ended := []*clientConn{dial(pskClient(t, "b:"+keyB)), dial(pskClient(t, "c:"+keyA)), dial(ca.client(t, "stranger"))}

	files.PSK = pskFiles(t, "a:"+keyA+"\nb:"+keyA).PSK
	e.SetServer(must(credentials.LoadServer(files, []string{"child"}))(t))
	for i, conn := range ended {
		if _, err := readMessage(conn); !errors.Is(err, io.EOF) {
			t.Errorf("session %d reads %v", i, err)
		}
	}
	for _, conn := range append(kept, dial(pskClient(t, "b:"+keyA))) {
		roundTrip(t, conn, "admitted")
	}
	waitFor(t, "Closed", func() bool { return e.closedCount() == len(ended) })
}

func TestDTLSSessionEndsWhenIdleOrClosed(t *testing.T) {
	t.Parallel()
	idle, closing := serveEcho(t, ListenOptions{Idle: 100 * time.Millisecond}), serveEcho(t, ListenOptions{})
	closing.mu.Lock()
	closing.before = func(s transport.Session, _ []byte) { _ = s.Close() }
	closing.mu.Unlock()
	for _, e := range []*echoServer{idle, closing} {
		conn := mustDial(t, e.Addr(), pskClient(t, "a:"+keyA), Options{})
		noError(t, conn.Write([]byte("x")))
		if err := <-drain(conn); !errors.Is(err, io.EOF) {
			t.Errorf("Read = %v", err)
		}
		waitFor(t, "Closed", func() bool { return e.closedCount() == 1 && e.Sessions() == 0 })
	}
}

func TestDTLSLeavesNoGoroutines(t *testing.T) {
	before := runtime.NumGoroutine()
	t.Run("traffic", func(t *testing.T) {
		e := serveEcho(t, ListenOptions{Idle: time.Hour})
		conn := mustDial(t, e.Addr(), pskClient(t, "a:"+keyA), Options{})
		roundTrip(t, conn, "x")
		waitFor(t, "a session to need no goroutine", func() bool { return runtime.NumGoroutine() <= before+3 })
		stall(t, e, false)
		stall(t, e, true)
		if _, err := Dial(t.Context(), e.Addr(), pskClient(t, "a:"+keyB), Options{}); err == nil {
			t.Error("a wrong key was taken")
		}
		reading := drain(conn)
		noError(t, conn.Close())
		if err := <-reading; !errors.Is(err, net.ErrClosed) {
			t.Errorf("Read = %v", err)
		}
	})
	waitFor(t, "the goroutines to end", func() bool { return runtime.NumGoroutine() <= before })
}
