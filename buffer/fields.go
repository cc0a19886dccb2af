package buffer

import "encoding/binary"

// fields reads the numbers of a payload. After the first failure every read
// gives zero and bad stays set.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) bytes(n int) []byte {
	if f.bad = f.bad || n > len(f.rest); f.bad {
		return nil
	}
	b := f.rest[:n:n]
	f.rest = f.rest[n:]
	return b
}

func (f *fields) fixed(n int) uint32 {
	var v uint32
	for _, b := range f.bytes(n) {
		v = v<<8 | uint32(b)
	}
	return v
}

func (f *fields) uvarint() uint64 {
	v, n := binary.Uvarint(f.rest)
	if f.bad = f.bad || n <= 0; f.bad {
		return 0
	}
	f.rest = f.rest[n:]
	return v
}

func (f *fields) varint() int64 {
	v := f.uvarint()
	return int64(v>>1) ^ -int64(v&1)
}
