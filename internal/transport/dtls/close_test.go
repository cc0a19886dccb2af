package dtls

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/pion/dtls/v3/pkg/protocol"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/internal/transport/dtls/record"
)

func TestDTLSListenerRepeatsALostAnswer(t *testing.T) {
	t.Parallel()
	for _, cid := range []bool{false, true} {
		e, answers := serveEcho(t, ListenOptions{ConnectionID: cid}), 0
		wire := newTap(t, e.Addr(), func(up bool, d []byte) bool {
			if up || record.Record(d).Kind() != protocol.ContentTypeAlert {
				return false
			}
			answers++
			return answers <= 2
		})
		conn := mustDial(t, wire.addr(), pskClient(t, "a:"+keyA), Options{ConnectionID: cid})
		drain(conn)
		if !conn.Shutdown(t.Context()) {
			t.Error("no answer")
		}
		waitFor(t, "Closed", func() bool { return e.closedCount() == 1 && e.Sessions() == 0 })
	}
}

// The listener may have passed over messages that came after it ended the session.
func TestDTLSListenerDoesNotAnswerForASessionThatItEnded(t *testing.T) {
	t.Parallel()
	e := serveEcho(t, ListenOptions{})
	wire := newTap(t, e.Addr(), func(up bool, d []byte) bool {
		_, second := record.Next(d)
		return !up && record.Record(d).Kind() == protocol.ContentTypeAlert && len(second) > 0
	})
	conn := mustDial(t, wire.addr(), pskClient(t, "a:"+keyA), Options{})
	roundTrip(t, conn, "x")
	noError(t, e.session().Close())
	drain(conn)
	if conn.Shutdown(t.Context()) {
		t.Error("answered")
	}
}

func TestDTLSListenerKeepsOnlySoManyAnswers(t *testing.T) {
	t.Parallel()
	e, client := serveEcho(t, ListenOptions{}), pskClient(t, "a:"+keyA)
	for range maxAnswers + 3 {
		conn := mustDial(t, e.Addr(), client, Options{})
		drain(conn)
		conn.Shutdown(t.Context())
	}
	e.Listener.mu.Lock()
	defer e.Listener.mu.Unlock()
	if len(e.answered) == 0 || len(e.answered) > maxAnswers {
		t.Errorf("%d are kept", len(e.answered))
	}
}

func TestDTLSToAClearTextPortNamesTheCause(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, err := Dial(ctx, transport.LocalAddr(loopbackSocket(t)), pskClient(t, "a:"+keyA), Options{})
	if err == nil || !strings.Contains(err.Error(), "udp:// listener") {
		t.Errorf("Dial = %v", err)
	}
}
