package config

import "github.com/tinyipfix/concentrator/forward"

var compressedKeys = []string{"export_time", "sequence_number"}

// readCompressed reads the form of the header. The default has a sequence number,
// because only the forms without one can be taken for TinyIPFIX.
func readCompressed(s section, format forward.Format) forward.CompressedOptions {
	if format != forward.Compressed {
		for _, key := range compressedKeys {
			s.get(key).refuse("this is only for format compressed-ipfix")
		}
		return forward.CompressedOptions{}
	}
	return forward.CompressedOptions{
		ExportTimeSize: s.get("export_time").headerFieldSize(0),
		SequenceSize:   s.get("sequence_number").headerFieldSize(1),
	}
}

func (v value) headerFieldSize(unset uint8) uint8 {
	text, ok := v.text()
	if !ok {
		return unset
	}
	n, err := parseInteger(text)
	if err != nil || n != 0 && n != 1 && n != 2 && n != 4 {
		v.fail("write the size of this header field in bytes: 1, 2 or 4, or 0 to leave it out")
		return unset
	}
	return uint8(n)
}
