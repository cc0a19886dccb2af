package reading

import (
	"bytes"
	"encoding/hex"
	"math"
	"math/big"
	"net/netip"
	"strconv"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// ntpToUnix is the number of seconds from 1900 to 1970.
const ntpToUnix = 2208988800

// AppendJSON appends the value of a field as JSON: a number in the element's unit, a
// boolean, or a string for text, times and addresses. A number with no finite value is
// null. Anything else is written as a string of hex digits.
func (e Element) AppendJSON(dst, field []byte) []byte {
	switch {
	case !e.Type.Fits(len(field)):
		return appendHex(dst, field)
	case e.Type.Numeric():
		return e.appendNumber(dst, field)
	}
	switch e.Type {
	case Unsigned256:
		return new(big.Int).SetBytes(field).Append(dst, 10)
	case Boolean: // RFC 7011 section 6.1.5
		if field[0] == 1 || field[0] == 2 {
			return strconv.AppendBool(dst, field[0] == 1)
		}
		return append(dst, "null"...)
	case String:
		return appendText(dst, bytes.TrimRight(field, "\x00"))
	case IPv4Address, IPv6Address:
		addr, _ := netip.AddrFromSlice(field)
		return append(addr.AppendTo(append(dst, '"')), '"')
	case MACAddress:
		dst = append(dst, '"')
		for i := range field {
			dst = append(hex.AppendEncode(dst, field[i:i+1]), ':')
		}
		return append(dst[:len(dst)-1], '"')
	case DateTimeSeconds:
		return appendTime(dst, time.Unix(int64(Uint(field)), 0))
	case DateTimeMilliseconds:
		return appendTime(dst, time.UnixMilli(int64(Uint(field))))
	case DateTimeMicroseconds:
		return appendTime(dst, ntpTime(field).Round(time.Microsecond))
	case DateTimeNanoseconds:
		return appendTime(dst, ntpTime(field))
	default:
		return appendHex(dst, field)
	}
}

func (e Element) appendNumber(dst, field []byte) []byte {
	if e.Type.Integer() && !e.converts() {
		if e.Type.Signed() {
			return strconv.AppendInt(dst, Int(field), 10)
		}
		return strconv.AppendUint(dst, Uint(field), 10)
	}
	x, ok := e.Number(field)
	if !ok {
		return append(dst, "null"...)
	}
	format, bits := byte('f'), 64
	size := math.Abs(x)
	if size != 0 && (size < 1e-6 || size >= 1e21) {
		format = 'e'
	}
	if !e.Type.Integer() && len(field) == 4 && size <= math.MaxFloat32 {
		bits = 32
	}
	return strconv.AppendFloat(dst, x, format, -1, bits)
}

// ntpTime reads an NTP timestamp. Seconds below 2^31 belong to the era that
// begins in 2036.
func ntpTime(field []byte) time.Time {
	seconds := int64(Uint(field[:4]))
	if seconds < 1<<31 {
		seconds += 1 << 32
	}
	return time.Unix(seconds-ntpToUnix, int64((Uint(field[4:])*1e9+1<<31)>>32))
}

func appendTime(dst []byte, t time.Time) []byte {
	return append(t.UTC().AppendFormat(append(dst, '"'), time.RFC3339Nano), '"')
}

func appendHex(dst, field []byte) []byte {
	return append(hex.AppendEncode(append(dst, '"'), field), '"')
}

// appendText appends a JSON string in which everything unprintable is escaped,
// so that it is also safe to show on a terminal.
func appendText(dst, text []byte) []byte {
	dst = append(dst, '"')
	for len(text) > 0 {
		r, n := utf8.DecodeRune(text)
		text = text[n:]
		switch {
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case unicode.IsPrint(r):
			dst = utf8.AppendRune(dst, r)
		default:
			var units [2]uint16
			for _, u := range utf16.AppendRune(units[:0], r) {
				dst = hex.AppendEncode(append(dst, `\u`...), []byte{byte(u >> 8), byte(u)})
			}
		}
	}
	return append(dst, '"')
}
