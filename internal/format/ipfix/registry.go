package ipfix

import "github.com/tinyipfix/concentrator/reading"

// reverseEnterprise mirrors IANA's elements for the reverse direction of a flow (RFC
// 5103).
const reverseEnterprise reading.Enterprise = 29305

// registryLengths says, for each element ID, what lengths its type in IANA's registry
// allows:
//
//	1 2 4 8 W  an integer of up to 1, 2, 4, 8 or 32 bytes
//	c d f h p  exactly 3, 4, 6, 8 or 16 bytes
//	F          a float of 4 or 8 bytes
//	.          any length
//	-          none: the reserved ID 0, and lists (RFC 6313)
const registryLengths = "" +
	"-8881122d142d14d44d88448888pp11421412211888ddd1d11" + // 0
	"411141ff2211pp4.....ccccccccccff...88424.144....14" + // 50
	".122........................44dp88881882p444421.84" + // 100
	"ddhhhhhh44h44888888pp88888111122224422112211411188" + // 150
	"1441421148.dp411228888888dd221188144.1211222121.14" + // 200
	"24442221h2dd.1dd.1hhhhhh..11488pp4.222...---144188" + // 250
	".8822444444F2.....88FFdhhh888888818.FFF1..88124..." + // 300
	".88888888hh2222fdf442....8888844881444112888888888" + // 350
	"288dp448222.41ff8888888888888888d84...d8444--.481." + // 400
	".......22....4..44...44444444444.4--.--.--12pp-.1." + // 450
	"1122.114211--11W-14-W24--W82--4448" // 500

// registered reports whether collectors take the element's type from IANA's registry.
func registered(key reading.Key) bool {
	return key.Enterprise == 0 || key.Enterprise == reverseEnterprise
}

// valid reports whether a template may declare a meter's field as it is. A list is
// never valid: its content is unchecked, and names templates of the meter's session.
func valid(f reading.Field) bool {
	if !registered(f.Key) || int(f.Key.ID) >= len(registryLengths) {
		return true
	}
	switch code := registryLengths[f.Key.ID]; code {
	case '1', '2', '4', '8':
		return f.Length <= uint16(code-'0')
	case 'W':
		return f.Length <= 32
	case 'c', 'd', 'f', 'h', 'p':
		return f.Length == uint16(code-'a'+1)
	case 'F':
		return f.Length == 4 || f.Length == 8
	default:
		return code == '.'
	}
}
