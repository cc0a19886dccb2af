package buffer

import (
	"bytes"
	"errors"

	"github.com/tinyipfix/concentrator/buffer/internal/boltfile"
)

// A note is stored apart from its cursor, because every commit rewrites the cursors. It is
// split into pieces, because a full file may have no adjacent free pages for a large
// value. A piece's key is the cursor's name and the piece's index, and its payload starts
// with the number of pieces.
const (
	notePieceSize = 700 // Four fit a page, even under the longest name.
	maxNotePieces = (MaxNoteSize + notePieceSize - 1) / notePieceSize
)

func noteKey(name string, piece int) []byte { return append([]byte(name), byte(piece)) }

// readNote returns nil for a note that is absent or damaged.
func readNote(name string, get func(boltfile.Table, []byte) ([]byte, bool)) (note []byte) {
	for i, pieces := 0, 1; i < pieces; i++ {
		payload, ok := get(boltfile.TableNotes, noteKey(name, i))
		if !ok || len(payload) == 0 {
			return nil
		}
		pieces = int(payload[0])
		note = append(note, payload[1:]...)
	}
	return note
}

// writeNote stores a note, unless it is there already.
func writeNote(w *boltfile.Writer, name string, note []byte) (err error) {
	if bytes.Equal(note, readNote(name, w.Get)) {
		return nil
	}
	pieces := (len(note) + notePieceSize - 1) / notePieceSize
	for i := range maxNotePieces {
		var payload []byte
		if i < pieces {
			payload = append([]byte{byte(pieces)}, note[i*notePieceSize:min(len(note), (i+1)*notePieceSize)]...)
		}
		err = errors.Join(err, w.Put(boltfile.TableNotes, noteKey(name, i), payload))
	}
	return err
}
