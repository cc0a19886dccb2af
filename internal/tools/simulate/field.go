package simulate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/tinyipfix/concentrator/internal/util/number"
	"github.com/tinyipfix/concentrator/reading"
)

// field is a column that is sent. The parts of its element that the user did not give
// are zero until nameFields and encodeField choose them.
type field struct {
	column  int
	element reading.Element
	// scale is element.Scale without the rounding of a float.
	scale *big.Rat
}

// parseField reads COLUMN[=PEN/ID][:TYPE[:SCALE]].
func (t *table) parseField(spec string) (field, error) {
	// The column's own name may hold a colon or an equals sign.
	end := len(spec)
	column, err := t.column("--field", spec)
	for err != nil {
		end = strings.LastIndexAny(spec[:end], ":=")
		if end < 0 {
			return field{}, err
		}
		column, err = t.column("--field", spec[:end])
	}
	f := field{column: column, scale: big.NewRat(1, 1)}
	bad := func(hint string) (field, error) { return field{}, fmt.Errorf("--field %q: %s", spec, hint) }

	key, rest, hasType := strings.Cut(spec[end:], ":")
	if key != "" {
		penText, idText, _ := strings.Cut(key[1:], "/")
		pen, penErr := strconv.ParseUint(penText, 10, 32)
		id, idErr := strconv.ParseUint(idText, 10, 15)
		if penErr != nil || idErr != nil || pen == 0 && id == 0 {
			return bad("write the element as PEN/ID, such as 32473/100, with an ID up to 32767")
		}
		f.element.Key = reading.Key{Enterprise: reading.Enterprise(pen), ID: reading.ElementID(id)}
	}
	if !hasType {
		return f, nil
	}
	typeName, scaleText, hasScale := strings.Cut(rest, ":")
	types := slices.DeleteFunc(reading.Types(), func(t reading.Type) bool { return !t.Numeric() })
	at := slices.IndexFunc(types, func(t reading.Type) bool { return strings.EqualFold(t.String(), typeName) })
	if at < 0 {
		return bad(fmt.Sprintf("the type must be one of %v", types))
	}
	f.element.Type = types[at]
	if hasScale {
		scale, ok := number.ParseDecimal(scaleText, '.')
		if !ok || strings.Contains(scaleText, ",") || scale.Rat().Sign() <= 0 {
			return bad("the scale must be a number above 0, such as 0.01")
		}
		f.scale = scale.Rat()
	}
	return f, nil
}

// nameFields gives every field a key and a name of its own.
func (t *table) nameFields(fields []field) error {
	keys, names := map[reading.Key]bool{}, map[string]bool{}
	for _, f := range fields {
		if key := f.element.Key; keys[key] && key != (reading.Key{}) {
			return fmt.Errorf("--field gives element %s twice; give each column its own ID", key)
		}
		keys[f.element.Key] = true
	}
	next := reading.Key{Enterprise: reading.DefaultEnterprise, ID: firstElementID}
	for i := range fields {
		e := &fields[i].element
		if e.Key == (reading.Key{}) {
			for keys[next] {
				next.ID++
			}
			e.Key = next
			keys[next] = true
		}
		// The name has to be a plain string in YAML.
		e.Name = strings.Join(words(t.header[fields[i].column]), "_")
		if e.Name == "" || e.Name[0] <= '9' || slices.Contains([]string{"null", "true", "false"}, e.Name) {
			e.Name = strings.TrimSuffix("field_"+e.Name, "_")
		}
		for names[e.Name] {
			e.Name += "_" + strconv.Itoa(int(e.Key.ID))
		}
		names[e.Name] = true
	}
	return nil
}

// encodeField appends the field to each row's record. Unless the user gave a
// type, it first chooses the smallest that holds every value exactly.
func (t *table) encodeField(f *field, mark byte, records [][]byte) error {
	values, err := t.numbers(f.column, mark)
	if err != nil {
		return err
	}
	types := []reading.Type{f.element.Type}
	if !f.element.Type.Numeric() {
		types = []reading.Type{reading.Signed16, reading.Signed32, reading.Signed64}
		exponent := 0
		for _, v := range values {
			exponent = min(exponent, v.Exponent)
		}
		f.scale = number.Decimal{Digits: "1", Exponent: exponent}.Rat()
	}
	f.element.Scale, _ = f.scale.Float64()
	if f.element.Scale < 1e-300 || f.element.Scale > 1e300 {
		return fmt.Errorf("column %.40q: its scale is out of range; use --field COLUMN:float64", t.header[f.column])
	}
	wire := make([]uint64, len(values))
	for i, v := range values {
		x := v.Rat()
		x.Quo(x, f.scale)
		// A narrower integer is the low bytes of a wider one, so the values
		// before this one stay right when the type grows.
		wire[i], err = toWire(x, types[0])
		for err != nil && len(types) > 1 {
			types = types[1:]
			wire[i], err = toWire(x, types[0])
		}
		if err != nil {
			return t.errorAt(t.rows[i], f.column, fmt.Errorf("%w %s at scale %g; give another with --field COLUMN:TYPE:SCALE",
				err, types[0], f.element.Scale))
		}
	}
	f.element.Type = types[0]
	var buffer [8]byte
	for i, bits := range wire {
		binary.BigEndian.PutUint64(buffer[:], bits)
		records[i] = append(records[i], buffer[len(buffer)-f.element.Type.Size():]...)
	}
	return nil
}

var (
	errRange   = errors.New("does not fit")
	errInexact = errors.New("would be rounded by")
)

// toWire returns the bits of x as a numeric type.
func toWire(x *big.Rat, t reading.Type) (uint64, error) {
	size, n := 8*t.Size(), x.Num()
	switch {
	case !t.Integer():
		return floatToWire(x, size)
	case !x.IsInt():
		return 0, errInexact
	case t.Signed() && n.IsInt64() && n.Int64()<<(64-size)>>(64-size) == n.Int64():
		return uint64(n.Int64()), nil
	case !t.Signed() && n.Sign() >= 0 && n.BitLen() <= size:
		return n.Uint64(), nil
	}
	return 0, errRange
}

// floatToWire accepts a value that the float holds exactly, or that a receiver
// prints as it was written.
func floatToWire(x *big.Rat, size int) (uint64, error) {
	value, exact := x.Float64()
	bits := math.Float64bits(value)
	if size == 32 {
		var narrow float32
		narrow, exact = x.Float32()
		value = float64(narrow)
		bits = uint64(math.Float32bits(narrow))
	}
	printed, finite := new(big.Rat).SetString(strconv.FormatFloat(value, 'e', -1, size))
	switch {
	case !finite:
		return 0, errRange
	case !exact && printed.Cmp(x) != 0:
		return 0, errInexact
	}
	return bits, nil
}
