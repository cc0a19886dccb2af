package inspect

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"math"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/util/plural"
)

// DumpOptions says what Dump writes.
type DumpOptions struct {
	// Config names the fields.
	Config *config.Config
	CSV    bool
	// All includes the delivered readings that are still in the file.
	All bool
}

// Dump writes the readings, oldest first. It fails at the end if the file is damaged.
func (f *File) Dump(out io.Writer, o DumpOptions) (err error) {
	var directory *meters.Directory
	f.ring.Stage(func(b *buffer.Batch) { directory, err = meters.OpenDirectory(b, math.MaxInt32) })
	if err != nil {
		return err
	}
	encoder := jsonl.NewEncoder(jsonl.Options{Catalogue: o.Config.Catalogue, Enterprise: o.Config.Node.Enterprise, Name: directory.Name})
	w := bufio.NewWriter(out)
	write := func(line []byte) error { _, err := w.Write(line); return err }
	if o.CSV {
		write, err = startCSV(w)
		if err != nil {
			return err
		}
	}
	var line []byte
	var count uint64
	var writeErr error
	f.progress.doing = "writing"
	err = f.ring.Readings(func(e buffer.Entry, waiting bool) bool {
		if (waiting || o.All) && encoder.HasLine(e.Reading, e.Housekeeping) {
			e.Time.Unix = f.now.Correct(e.Time)
			line = encoder.Append(line[:0], e.Reading)
			writeErr = write(line)
			count++
			f.progress.readings(count)
		}
		return writeErr == nil
	})
	err = cmp.Or(err, writeErr, w.Flush())
	if err != nil || f.findings.Damage == nil {
		return err
	}
	return fmt.Errorf("wrote the %s that could be read, but %s", plural.Count(count, "reading"), f.findings.Damage.Message)
}

// DefaultConfig returns the config of a node that declares no fields of its own.
func DefaultConfig() (*config.Config, error) {
	return config.Parse("defaults", []byte("{listen: [{url: 'udp://127.0.0.1:0'}], buffer: {path: buffer.db}}"))
}
