package file

import (
	"bytes"
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/output/sink"
)

// lineBatch holds the JSON lines that a sink has taken since its last flush.
type lineBatch struct {
	env     sink.Env
	encoder *jsonl.Encoder
	text    []byte
	// offsets has the offset of each line's reading.
	offsets []buffer.Offset
}

func newLineBatch(env sink.Env) lineBatch {
	return lineBatch{env: env, encoder: jsonl.NewEncoder(env.JSON)}
}

func (*lineBatch) NeedsFlush() <-chan struct{} { return nil }

func (b *lineBatch) Put(e buffer.Entry) (int, error) {
	before := len(b.text)
	if b.encoder.HasLine(e.Reading, e.Housekeeping) {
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
	err := b.env.Confirm(b.offsets[lines-1]+1, note)
	b.env.ResetBackoff()
	// Save the cursor soon: if the user moves the file away to make room, nothing else
	// records which readings it held.
	b.env.Cursor.Hurry()
	return err
}

// wholeLines returns the length of the text without its unfinished last line.
func wholeLines(text []byte) int { return bytes.LastIndexByte(text, '\n') + 1 }

// appendLines writes text[written:] to a regular file, which already ends with
// text[:written], and syncs it. It returns the length of the whole lines that are on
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
		_, _ = file.Seek(0, io.SeekEnd) // The Seek above worked, so this one will.
	}
}
