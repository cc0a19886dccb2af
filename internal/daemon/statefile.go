package daemon

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/rs/zerolog"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/collect"
)

// A state file is stateMagic, the identity(8), for each meter its key and record
// with their lengths(1, 2), and a CRC-32 of all that.
const (
	stateMagic   = "concentrator state 1\n"
	maxStateSize = 256 * 1024
)

// savedState is what outlasts a buffer in RAM.
type savedState struct {
	identity buffer.Identity
	meters   [][2][]byte
}

func currentState(ring *buffer.Ring, b *buffer.Batch) savedState {
	s := savedState{identity: ring.Identity()}
	// What cannot be read cannot be saved, and the buffer reports its own damage.
	_ = collect.Export(b, func(key, record []byte) { s.meters = append(s.meters, [2][]byte{key, record}) })
	// Established meters come first, in case not all fit.
	slices.SortFunc(s.meters, func(a, b [2][]byte) int {
		if order := int(b[1][0]) - int(a[1][0]); order != 0 {
			return order
		}
		return bytes.Compare(a[0], b[0])
	})
	return s
}

func (s savedState) encode() []byte {
	dst := binary.BigEndian.AppendUint64([]byte(stateMagic), uint64(s.identity))
	for _, m := range s.meters {
		if len(dst)+3+len(m[0])+len(m[1])+crc32.Size <= maxStateSize {
			dst = binary.BigEndian.AppendUint16(append(dst, byte(len(m[0]))), uint16(len(m[1])))
			dst = append(append(dst, m[0]...), m[1]...)
		}
	}
	return binary.BigEndian.AppendUint32(dst, crc32.ChecksumIEEE(dst))
}

func parseState(data []byte) (s savedState, ok bool) {
	end := len(data) - crc32.Size
	if end < len(stateMagic)+8 || !bytes.HasPrefix(data, []byte(stateMagic)) || binary.BigEndian.Uint32(data[end:]) != crc32.ChecksumIEEE(data[:end]) {
		return s, false
	}
	s.identity = buffer.Identity(binary.BigEndian.Uint64(data[len(stateMagic):]))
	for rest := data[len(stateMagic)+8 : end]; len(rest) >= 3; {
		keyEnd := 3 + int(rest[0])
		recordEnd := keyEnd + int(binary.BigEndian.Uint16(rest[1:]))
		if recordEnd > len(rest) {
			break
		}
		s.meters, rest = append(s.meters, [2][]byte{rest[3:keyEnd], rest[keyEnd:recordEnd]}), rest[recordEnd:]
	}
	return s, true
}

// readState returns nothing for a file that is missing or damaged.
func readState(path string, log zerolog.Logger) savedState {
	file, err := os.Open(path)
	var data []byte
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(file, maxStateSize+1))
		err = errors.Join(err, file.Close())
	}
	s, ok := parseState(data)
	if !ok && !errors.Is(err, fs.ErrNotExist) {
		log.Warn().Str("file", path).Err(err).Msg("buffer.state_file is unreadable or damaged; it will be written anew")
	}
	return s
}

func (s savedState) restore(b *buffer.Batch) {
	for _, m := range s.meters {
		collect.Import(b, m[0], m[1])
	}
}

// replaceFile leaves the old content or the new, whenever the power fails.
func replaceFile(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
