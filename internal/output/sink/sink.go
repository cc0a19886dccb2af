// Package sink is the contract between an output's package and the rest of the
// program: the interface that the output implements, and what it is given to work
// with. It is separate from package output because the table there imports the outputs.
package sink

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"time"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/ipfix"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/transport"
	"github.com/tinyipfix/concentrator/reading"
)

const (
	// MaxBatch is the size in bytes at which a batch is flushed.
	MaxBatch = 64 * 1024
	// DrainTime is how long a sink is still given readings after the node is told to
	// stop, so that the last ones appear without a restart.
	DrainTime = time.Second
	// AbortTime is how long after the node is told to stop a sink must give up waiting
	// for its server. It is less than forward.StopTime.
	AbortTime = 3 * time.Second
)

// ErrReopen asks for the sink to be closed and opened again at once. The upstream
// does not count as down.
var ErrReopen = errors.New("the output must be opened again")

// Sink is a destination that can tell when it has stored readings. One goroutine
// calls all of its methods. After an error it is closed, and the next Sink is given
// the unconfirmed readings again.
type Sink interface {
	// Put adds a reading to the batch, and returns its encoded size in bytes.
	Put(buffer.Entry) (int, error)
	// Flush returns once every reading so far is stored. The caller then confirms them,
	// and saves the note with the cursor unless it is nil.
	Flush() (note []byte, err error)
	// NeedsFlush signals that the sink wants a Flush although no reading is due, for
	// example to report a lost connection. It may be nil, and a Flush may replace it.
	NeedsFlush() <-chan struct{}
	Close()
}

// Opener opens a sink for one session. addr is one address of the URL's host, if it
// has a host. The context ends when the node stops or the session has stalled.
type Opener func(ctx context.Context, url transport.URL, addr netip.AddrPort) (Sink, error)

// Env is what the sinks of one upstream are given. Every field is set.
type Env struct {
	// Node is the name of this node.
	Node   string
	Log    zerolog.Logger
	Stdout io.Writer
	// JSON and IPFIX are the options for the encoders. The sink sets IPFIX.Size.
	JSON  jsonl.Options
	IPFIX ipfix.Options
	// Meter returns a meter's name, node and address, as far as they are known.
	Meter func(reading.MeterID) records.Announcement

	// Cursor is the upstream's cursor. A sink moves it only through Confirm.
	Cursor *buffer.Cursor
	// Confirm frees the readings before an offset. A sink calls it when it has stored
	// only a part of a batch, or finds that an earlier session had stored more.
	Confirm func(before buffer.Offset, note []byte) error
	// ResetBackoff makes the next retry prompt. It is for a Flush that fails after
	// some progress.
	ResetBackoff func()
	// TooLarge counts a reading that can never be stored, and tells the operator why.
	TooLarge func(e buffer.Entry, problem string)
}
