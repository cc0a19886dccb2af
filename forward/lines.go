package forward

import (
	"bytes"
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
)

// lineBatch holds the JSON lines that a sink has taken since its last flush.
type lineBatch struct {
	upstream *Upstream
	encoder  *jsonl.Encoder
	text     []byte
	// offsets has the offset of each line's reading.
	offsets []buffer.Offset
}

func (u *Upstream) newLineEncoder() *jsonl.Encoder {
	return jsonl.NewEncoder(jsonl.Options{Catalogue: u.env.Catalogue, Enterprise: u.env.Enterprise, Name: u.env.MeterName})
}

func (u *Upstream) newLineBatch() lineBatch {
	return lineBatch{upstream: u, encoder: u.newLineEncoder()}
}

func (b *lineBatch) put(e buffer.Entry) (int, error) { //nolint:unparam // It is the put of a sink.
	before := len(b.text)
	if b.encoder.Shows(e.Reading, e.Housekeeping) {
		b.text = b.encoder.Append(b.text, e.Reading)
		b.offsets = append(b.offsets, e.Offset)
	}
	return len(b.text) - before, nil
}

func (b *lineBatch) reset() { b.text, b.offsets = b.text[:0], b.offsets[:0] }

// confirmPart is for a flush that has failed. It confirms the whole lines among
// the bytes that did arrive, so that they are not written again.
func (b *lineBatch) confirmPart(arrived int, note []byte) error {
	lines := bytes.Count(b.text[:arrived], []byte{'\n'})
	if lines == 0 {
		return nil
	}
	err := b.upstream.confirm(b.offsets[lines-1]+1, note, 0)
	b.upstream.proven()
	// Once a full file is moved away, only the cursor knows what it held.
	b.upstream.cursor.Hurry()
	return err
}

// wholeLines returns the length of the text without its unfinished last line.
func wholeLines(text []byte) int { return bytes.LastIndexByte(text, '\n') + 1 }

// appendLines writes and syncs lines, of which the regular file already ends with
// the first written bytes. It returns the length of the whole lines that are on
// disk. After a failure, it removes the rest from the file.
func appendLines(file *os.File, text []byte, written int) (int, error) {
	n, err := file.Write(text[written:])
	kept := wholeLines(text[:written+n])
	cutTail(file, written+n-kept)
	syncErr := file.Sync()
	if syncErr != nil && !errors.Is(syncErr, syscall.EINVAL) { // EINVAL says that there is nothing to sync.
		// A second sync may succeed without having written these lines.
		cutTail(file, kept)
		return 0, syncErr
	}
	return kept, err
}

// cutTail removes the last bytes that were written, if the file still ends with
// them. A file that only allows appending keeps them.
func cutTail(file *os.File, size int) {
	if size == 0 {
		return
	}
	end, seekErr := file.Seek(0, io.SeekCurrent)
	info, statErr := file.Stat()
	if seekErr != nil || statErr != nil || info.Size() != end {
		return
	}
	err := file.Truncate(end - int64(size))
	if err == nil {
		_, _ = file.Seek(0, io.SeekEnd) // It has just worked.
	}
}
