package buffer_test

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
)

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
	cursor, err := ring.Cursor("parent")
	must(err)

	temperature := reading.Field{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 100}, Length: 2}
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{temperature})
	must(err)
	ring.Stage(func(b *buffer.Batch) {
		must(b.Append(reading.Reading{Meter: 7, Time: reading.Time{Unix: 1700000000}, Layout: layout, Value: []byte{0x08, 0x66}}, buffer.Route{}))
	})
	must(ring.Commit(nil))

	reader := cursor.NewReader()
	for e, ok := reader.Next(); ok; e, ok = reader.Next() {
		fmt.Printf("meter %d at %d: %x\n", e.Meter, e.Time.Unix, e.Value)
	}
	must(reader.Err())
	must(cursor.Confirm(reader.Offset(), nil))
	must(ring.Commit(nil))
	fmt.Println("backlog:", cursor.Stats().Backlog)
	// Output:
	// meter 7 at 1700000000: 0866
	// backlog: 0
}
