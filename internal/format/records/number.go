package records

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/big"
	"math/bits"

	"github.com/tinyipfix/concentrator/reading"
)

// Kind says how the statistics of a field are held.
type Kind uint8

const (
	// Unsigned statistics are exact integers, unscaled as on the wire.
	Unsigned Kind = iota
	// Signed statistics are like Unsigned ones, but may be negative.
	Signed
	// Float statistics are already in the element's unit.
	Float
)

// Number is a 128-bit integer, which no sum of 64-bit values overflows, or a
// float. Its Kind says which.
type Number struct {
	high int64
	low  uint64
}

// Integer reads a field of up to 8 bytes, or a wide total of 16.
func Integer(field []byte, signed bool) Number {
	switch {
	case len(field) == 16:
		return Number{reading.Int(field[:8]), reading.Uint(field[8:])}
	case signed:
		return Number{reading.Int(field) >> 63, uint64(reading.Int(field))}
	}
	return Number{0, reading.Uint(field)}
}

// FromUint returns an integer Number.
func FromUint(n uint64) Number { return Number{low: n} }

// FromFloat returns a Number of kind Float.
func FromFloat(x float64) Number { return Number{low: math.Float64bits(x)} }

// Float returns the number, rounded if it is a large integer.
func (k Kind) Float(n Number) float64 {
	switch {
	case k == Float:
		return math.Float64frombits(n.low)
	case n.fits(8, true):
		return float64(int64(n.low))
	}
	return math.Ldexp(float64(n.high), 64) + float64(n.low)
}

// Add returns a+b.
func (k Kind) Add(a, b Number) Number {
	if k == Float {
		return FromFloat(k.Float(a) + k.Float(b))
	}
	low, carry := bits.Add64(a.low, b.low, 0)
	return Number{a.high + b.high + int64(carry), low}
}

// Sub returns a-b.
func (k Kind) Sub(a, b Number) Number {
	if k == Float {
		return FromFloat(k.Float(a) - k.Float(b))
	}
	low, borrow := bits.Sub64(a.low, b.low, 0)
	return Number{a.high - b.high - int64(borrow), low}
}

// Compare orders two numbers as cmp.Compare does.
func (k Kind) Compare(a, b Number) int {
	if k == Float {
		return cmp.Compare(k.Float(a), k.Float(b))
	}
	return cmp.Or(cmp.Compare(a.high, b.high), cmp.Compare(a.low, b.low))
}

// PowerOfTwo returns 2^n for n up to 64.
func PowerOfTwo(n int) Number { return Number{int64(n / 64), 1 << n} }

// fits reports whether an integer can be written in length bytes, at most 8.
func (n Number) fits(length int, signed bool) bool {
	if shift := 64 - 8*length; signed {
		return n.high == int64(n.low)>>63 && int64(n.low)<<shift>>shift == int64(n.low)
	}
	return n.high == 0 && n.low>>(8*length) == 0
}

// Append appends the number's 16 bytes, which Integer reads back whatever its kind.
func (n Number) Append(dst []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, uint64(n.high)), n.low)
}

func (n Number) big() *big.Int {
	high := big.NewInt(n.high)
	return high.Add(high.Lsh(high, 64), new(big.Int).SetUint64(n.low))
}
