package buffer

import "encoding/binary"

// fieldReader decodes the fields of a payload in order. After the first failure, every
// read returns zero and bad stays set.
type fieldReader struct {
	rest []byte
	bad  bool
}

func (f *fieldReader) bytes(n int) []byte {
	if f.bad || n > len(f.rest) {
		f.bad = true
		return nil
	}
	b := f.rest[:n:n]
	f.rest = f.rest[n:]
	return b
}

func (f *fieldReader) fixed(n int) uint32 {
	var v uint32
	for _, b := range f.bytes(n) {
		v = v<<8 | uint32(b)
	}
	return v
}

func (f *fieldReader) uvarint() uint64 {
	v, n := binary.Uvarint(f.rest)
	if f.bad || n <= 0 {
		f.bad = true
		return 0
	}
	f.rest = f.rest[n:]
	return v
}

func (f *fieldReader) varint() int64 {
	v := f.uvarint()
	return int64(v>>1) ^ -int64(v&1)
}
