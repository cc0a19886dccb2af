package forward_test

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/forward"
	"github.com/tinyipfix/concentrator/reading"
)

// An upstream prints a stored reading as a line of JSON. With another URL and
// format, the same code sends it to a collector or a broker.
func Example() {
	must := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	dir, err := os.MkdirTemp("", "example")
	must(err)
	defer func() { must(os.RemoveAll(dir)) }()
	ring, err := buffer.Open(filepath.Join(dir, "buffer.db"), buffer.Options{MaxSize: 2 * buffer.MiB})
	must(err)
	defer func() { must(ring.Close()) }()
	cursor, err := ring.Cursor("console")
	must(err)

	pulses := reading.Element{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 1000}, Name: "pulses", Type: reading.Unsigned16}
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{{Key: pulses.Key, Length: 2}})
	must(err)
	ring.Stage(func(b *buffer.Batch) {
		must(b.Append(reading.Reading{Meter: 7, Time: reading.Time{Unix: 1767225600}, Layout: layout, Value: []byte{0, 42}}, buffer.Route{}))
	})
	must(ring.Commit(nil)) // An upstream sees only what is committed.

	config := forward.Config{URLs: []string{"stdout"}, Format: forward.JSON}
	upstream, err := forward.New(cursor, config, forward.Env{Catalogue: reading.NewCatalogue(pulses)})
	must(err)
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	var running sync.WaitGroup
	running.Go(func() { upstream.Run(ctx) })
	for upstream.Status().Backlog > 0 && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
	stop()
	running.Wait()
	must(ring.Commit(nil)) // This saves the cursor, so that nothing is sent twice.
	// Output:
	// {"time":"2026-01-01T00:00:00Z","meter":7,"values":{"pulses":42}}
}
