package file

import (
	"encoding/binary"
	"hash/crc32"
	"io"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/ipfix"
)

// checkpoint ends each synced batch of an IPFIX file. The cursor reaches the disk
// later than the file does, so after a crash the file shows which readings it already has.
type checkpoint struct {
	// These name the last reading in the file.
	stream buffer.Stream
	run    buffer.Run
	offset buffer.Offset
	// The batch is the bytes from start to end, the checkpoint's own included.
	start, end int64
}

// The wire form is the fields in order, then a checksum of the rest of the batch.
const (
	checkpointEndAt = 28
	checksumSize    = 4
)

// put writes the checkpoint over the end of tail, the last bytes of a batch. sum is
// the checksum of the part of the batch before tail.
func (c checkpoint) put(tail []byte, sum uint32) {
	be := binary.BigEndian
	b := be.AppendUint64(tail[:len(tail)-ipfix.CheckpointSize], uint64(c.stream))
	b = be.AppendUint64(be.AppendUint32(b, uint32(c.run)), uint64(c.offset))
	b = be.AppendUint64(be.AppendUint64(b, uint64(c.start)), uint64(c.end))
	be.PutUint32(tail[len(b):], crc32.Update(sum, crc32.IEEETable, b))
}

// lastCheckpoint returns the zero checkpoint if no batch is whole. It searches
// from the end, so that damage to an early batch does not cost the later ones.
func lastCheckpoint(file io.ReaderAt, size int64) (checkpoint, error) {
	be := binary.BigEndian
	window := make([]byte, 32*1024)
	for size >= ipfix.CheckpointSize {
		from := max(size-int64(len(window)), 0)
		if _, err := file.ReadAt(window[:size-from], from); err != nil {
			return checkpoint{}, err
		}
		for ; size-from >= ipfix.CheckpointSize; size-- {
			b := window[size-from-ipfix.CheckpointSize : size-from]
			if be.Uint64(b[checkpointEndAt:]) != uint64(size) {
				continue
			}
			c := checkpoint{
				stream: buffer.Stream(be.Uint64(b)), run: buffer.Run(be.Uint32(b[8:])), offset: buffer.Offset(be.Uint64(b[12:])),
				start: int64(be.Uint64(b[20:])), end: size,
			}
			if c.start < 0 || c.start > size-ipfix.CheckpointSize {
				continue
			}
			sum := crc32.NewIEEE()
			_, err := io.Copy(sum, io.NewSectionReader(file, c.start, size-checksumSize-c.start))
			if err != nil || sum.Sum32() == be.Uint32(b[len(b)-checksumSize:]) {
				return c, err
			}
		}
	}
	return checkpoint{}, nil
}

// reached returns the offset up to which the checkpoint covers the cursor's
// backlog. A buffer from a backup has other readings at the same offsets, but not
// of the same run.
func (c checkpoint) reached(cursor *buffer.Cursor) (buffer.Offset, error) {
	if c.stream != cursor.Stream() {
		return 0, nil
	}
	reader := cursor.NewReader()
	for e, ok := reader.Next(); ok && e.Offset <= c.offset; e, ok = reader.Next() {
		if e.Offset == c.offset && e.Run == c.run {
			return e.Offset + 1, nil
		}
	}
	return 0, reader.Err()
}
