package reading

import "slices"

// Type is a fixed-length IPFIX abstract data type. The values are those of
// IANA's registry (RFC 5610 section 3.1).
type Type uint8

// The types of RFC 7012 section 3.1, and unsigned256 of RFC 9740.
const (
	OctetArray Type = iota
	Unsigned8
	Unsigned16
	Unsigned32
	Unsigned64
	Signed8
	Signed16
	Signed32
	Signed64
	Float32
	Float64
	Boolean
	MACAddress
	String
	DateTimeSeconds
	DateTimeMilliseconds
	DateTimeMicroseconds
	DateTimeNanoseconds
	IPv4Address
	IPv6Address
	Unsigned256 Type = 23
)

type typeInfo struct {
	name string
	size int
}

var types = [...]typeInfo{
	OctetArray: {"octetArray", 0}, String: {"string", 0},
	Unsigned8: {"unsigned8", 1}, Unsigned16: {"unsigned16", 2},
	Unsigned32: {"unsigned32", 4}, Unsigned64: {"unsigned64", 8}, Unsigned256: {"unsigned256", 32},
	Signed8: {"signed8", 1}, Signed16: {"signed16", 2}, Signed32: {"signed32", 4}, Signed64: {"signed64", 8},
	Float32: {"float32", 4}, Float64: {"float64", 8},
	Boolean: {"boolean", 1}, MACAddress: {"macAddress", 6},
	DateTimeSeconds: {"dateTimeSeconds", 4}, DateTimeMilliseconds: {"dateTimeMilliseconds", 8},
	DateTimeMicroseconds: {"dateTimeMicroseconds", 8}, DateTimeNanoseconds: {"dateTimeNanoseconds", 8},
	IPv4Address: {"ipv4Address", 4}, IPv6Address: {"ipv6Address", 16},
}

// Types returns every Type.
func Types() []Type {
	var all []Type
	for t, info := range types {
		if info.name != "" {
			all = append(all, Type(t))
		}
	}
	return slices.Clip(all)
}

func (t Type) info() typeInfo {
	if int(t) >= len(types) {
		return typeInfo{}
	}
	return types[t]
}

// String returns the type's name in the RFCs, such as "unsigned16".
func (t Type) String() string { return t.info().name }

// Size returns the full length of a value, or 0 for a string or octet array.
func (t Type) Size() int { return t.info().size }

// Fits reports whether a field of the given length can hold the type, at full
// or reduced size (RFC 7011 section 6.2).
func (t Type) Fits(length int) bool {
	switch {
	case length <= 0:
		return false
	case t.Integer() || t == Unsigned256:
		return length <= t.Size()
	case t == Float64:
		return length == 4 || length == 8
	}
	return t == String || t == OctetArray || length == t.Size()
}

// Integer reports whether the type is an integer of at most 64 bits.
func (t Type) Integer() bool { return t >= Unsigned8 && t <= Signed64 }

// Signed reports whether the type is a signed integer.
func (t Type) Signed() bool { return t >= Signed8 && t <= Signed64 }

// Numeric reports whether the type is a float or an integer of at most 64 bits.
func (t Type) Numeric() bool { return t >= Unsigned8 && t <= Float64 }
