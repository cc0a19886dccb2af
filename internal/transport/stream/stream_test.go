package stream

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// frameAll returns the messages of a stream, and why it ended.
func frameAll(r io.Reader, f Framing) (messages [][]byte, err error) {
	for frames := newFrameReader(r, f); ; {
		message, err := frames.next()
		if err != nil {
			return messages, err
		}
		messages = append(messages, bytes.Clone(message))
	}
}

// everyKind has a message of each dialect, and one of the largest size.
var everyKind = [][]byte{
	{0x04, 0x0b, 0, 2, 8, 128, 1, 0, 1, 0, 4},
	{0x08, 0x09, 0, 128, 6, 1, 2, 3, 4},
	{0x04, 0x0b, 0xff, 1, 0, 0, 1, 0, 1, 0, 2},
	{0x08, 0x05, 1, 0xff, 0x0d},
	{0x00, 0x0a, 1, 129, 7, 1, 2, 3, 4, 5},
	{0x04, 0x09, 0, 130, 1, 0, 8, 0, 4},
	{0x0c, 0x09, 0, 130, 6, 10, 0, 0, 1},
	{0xfc, 0x08, 0, 0, 200, 200, 3, 1},
	append([]byte{0x0b, 0xff}, make([]byte, tinyipfix.MaxMessageSize-2)...),
	{0x50, 0x07, 0, 1, 0, 0, 9},
}

func TestFramesSurviveACutAtEveryByte(t *testing.T) {
	stream := slices.Concat(everyKind...)
	for cut := range len(stream) {
		got, err := frameAll(io.MultiReader(bytes.NewReader(stream[:cut]), bytes.NewReader(stream[cut:])), ByLength)
		if !errors.Is(err, io.EOF) || errors.Is(err, errTruncated) || !slices.EqualFunc(got, everyKind, bytes.Equal) {
			t.Fatalf("cut at %d: %d messages, then %v", cut, len(got), err)
		}
	}
}

func FuzzStreamFraming(f *testing.F) {
	f.Add(slices.Concat(everyKind...), false)
	f.Add([]byte("GET / HTTP/1.1\r\n\r\n"), false)
	f.Add([]byte{0x81, 0x07, 0, 128, 4, 1, 2, 0x8f, 0x0d, 1, 2, 3, 4, 5, 6, 7, 8, 129, 3, 1}, true)
	f.Fuzz(func(t *testing.T, stream []byte, compressed bool) {
		framing, dialect := ByLength, tinyipfix.Standard
		if compressed {
			framing, dialect = BySecondByte, tinyipfix.Compressed
		}
		joined, end := frameAll(bytes.NewReader(stream), framing)
		single, singleEnd := frameAll(iotest.OneByteReader(bytes.NewReader(stream)), framing)
		if !slices.EqualFunc(joined, single, bytes.Equal) || end.Error() != singleEnd.Error() {
			t.Fatalf("joined: %x, %v; byte by byte: %x, %v", joined, end, single, singleEnd)
		}
		rest, ok := bytes.CutPrefix(stream, slices.Concat(joined...))
		if clean := errors.Is(end, io.EOF) && !errors.Is(end, errTruncated); !ok || clean != (len(rest) == 0) {
			t.Fatalf("%x became %x, then %v", stream, joined, end)
		}
		for _, message := range joined {
			if _, err := dialect.Parse(message); err != nil {
				t.Fatalf("%x: %v", message, err)
			}
		}
	})
}

// flooder answers each message with far more than a peer's kernel takes, and tells
// how many of those replies were refused.
type flooder chan int

func (flooder) Closed(transport.Session)                         {}
func (flooder) Refused(netip.AddrPort, transport.Refusal, error) {}

func (f flooder) Message(s transport.Session, _ []byte) {
	refused := 0
	for range 20000 {
		if s.Write(everyKind[8]) != nil {
			refused++
		}
	}
	f <- refused
}

func TestAPeerThatDoesNotReadDelaysNobody(t *testing.T) {
	l, err := Listen(transport.URL{Scheme: transport.TCP, Host: "127.0.0.1"}, ListenOptions{})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = l.Close() }()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	refusals, served := make(flooder, 2), make(chan error)
	go func() { served <- l.Serve(ctx, refusals) }()
	for range 2 {
		conn, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = conn.Close() }()
		_, _ = conn.Write(everyKind[0])
		select {
		case refused := <-refusals:
			if refused == 0 {
				t.Error("the queue has no bound")
			}
		case <-time.After(time.Minute):
			t.Fatal("the listener is held up")
		}
	}
	cancel()
	if err := <-served; err != nil || l.Sessions() != 0 || len(l.perHost) != 0 {
		t.Errorf("it ended with %v, %d sessions and %d hosts", err, l.Sessions(), len(l.perHost))
	}
}
