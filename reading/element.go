package reading

import (
	"encoding/binary"
	"fmt"
	"math"
)

// Element says what the bytes of a field mean.
type Element struct {
	Key  Key
	Name string
	Type Type
	// Profile is set only on a built-in element whose key has several meanings.
	Profile Profile
	curve   curve
	// Length is how many bytes a new field of this element takes; zero stands for
	// the type's size. A received field may have any length that fits the type.
	Length uint16
	// Scale and Offset turn the number on the wire, x, into Unit as
	// x*Scale + Offset. A zero Scale counts as 1.
	Scale, Offset float64
	Unit          string
}

// Size returns how many bytes a new field of this element takes, or 0 for a
// string or octet array without a Length.
func (e Element) Size() int {
	if e.Length != 0 {
		return int(e.Length)
	}
	return e.Type.Size()
}

// Linear reports whether Scale and Offset alone give the value. If not, a sum
// or mean must be taken over the results of Number, not the numbers on the wire.
func (e Element) Linear() bool { return e.curve == straight }

func (e Element) scale() float64 {
	if e.Scale == 0 {
		return 1
	}
	return e.Scale
}

// converts reports whether the value differs from the number on the wire.
func (e Element) converts() bool { return e.scale() != 1 || e.Offset != 0 || !e.Linear() }

// Number returns the value of a field in the element's unit. It reports false
// if the element is not numeric, the field's length does not fit it, or there
// is no finite value.
func (e Element) Number(field []byte) (float64, bool) {
	if !e.Type.Numeric() || !e.Type.Fits(len(field)) {
		return 0, false
	}
	var x float64
	switch {
	case e.Type.Signed():
		x = float64(Int(field))
	case e.Type.Integer():
		x = float64(Uint(field))
	case len(field) == 4:
		x = float64(math.Float32frombits(binary.BigEndian.Uint32(field)))
	default:
		x = math.Float64frombits(binary.BigEndian.Uint64(field))
	}
	if !e.Linear() {
		x = e.curve.at(x)
	} else if e.converts() {
		x = x*e.scale() + e.Offset
		if e.Type.Integer() {
			x = e.roundDecimal(x)
		}
	}
	return x, !math.IsNaN(x) && !math.IsInf(x, 0)
}

// roundDecimal removes the floating-point error of a decimal conversion, so that
// 3971*0.01 - 39.7 is 0.01 and compares equal to the 0.01 that a user types.
func (e Element) roundDecimal(x float64) float64 {
	whole := func(v float64) bool { return math.Abs(v-math.Round(v)) <= 1e-14*math.Abs(v) }
	for power := 1.0; power <= 1e12 && math.Abs(x)*power < 1<<52; power *= 10 {
		if whole(e.scale()*power) && whole(e.Offset*power) {
			return math.Round(x*power)/power + 0 // Adding zero turns -0 into 0.
		}
	}
	return x
}

// AppendNumber appends a field of the given length that holds value, which is
// in the element's unit. A value that the field cannot hold is an error, and so
// is an element that is not Linear.
func (e Element) AppendNumber(dst []byte, value float64, length int) ([]byte, error) {
	if !e.Type.Numeric() || !e.Type.Fits(length) {
		return dst, fmt.Errorf("%s (%s) cannot hold a number in %d bytes", e.Name, e.Type, length)
	}
	if !e.Linear() {
		return dst, fmt.Errorf("%s (%s) follows the formula of one sensor and cannot hold other values", e.Name, e.Key)
	}
	x := (value - e.Offset) / e.scale()
	var bits uint64
	var ok bool
	switch limit := math.Ldexp(1, 8*length); {
	case e.Type.Signed():
		x = math.Round(x)
		bits, ok = uint64(int64(x)), x >= -limit/2 && x < limit/2
	case e.Type.Integer():
		x = math.Round(x)
		bits, ok = uint64(x), x >= 0 && x < limit
	case length == 4:
		bits, ok = uint64(math.Float32bits(float32(x))), math.Abs(x) <= math.MaxFloat32
	default:
		bits, ok = math.Float64bits(x), math.Abs(x) <= math.MaxFloat64
	}
	if !ok {
		return dst, fmt.Errorf("%g does not fit %s (%s in %d bytes, scale %g)", value, e.Name, e.Type, length, e.scale())
	}
	for i := length - 1; i >= 0; i-- {
		dst = append(dst, byte(bits>>(8*i)))
	}
	return dst, nil
}

// Uint reads a big-endian unsigned integer of up to 8 bytes.
func Uint(field []byte) uint64 {
	var n uint64
	for _, b := range field {
		n = n<<8 | uint64(b)
	}
	return n
}

// Int reads a big-endian two's-complement integer of up to 8 bytes.
func Int(field []byte) int64 {
	shift := max(64-8*len(field), 0)
	return int64(Uint(field)<<shift) >> shift
}
