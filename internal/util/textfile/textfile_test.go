package textfile

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestDecode(t *testing.T) {
	const text = "a: °C 🌡\n\nb\n"
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	for name, input := range map[string]string{
		"UTF-8":                 text,
		"BOM":                   "\ufeff" + text,
		"two BOMs":              "\ufeff\ufeff" + text,
		"CRLF":                  windows,
		"CR":                    strings.ReplaceAll(text, "\n", "\r"),
		"converted twice":       strings.ReplaceAll(text, "\n", "\r\r\n"),
		"DOS end of file":       windows + "\x1a",
		"UTF-16LE":              inUTF16(binary.LittleEndian, "\ufeff"+windows),
		"UTF-16BE":              inUTF16(binary.BigEndian, "\ufeff"+windows),
		"UTF-16LE with no mark": inUTF16(binary.LittleEndian, text),
		"UTF-16BE with no mark": inUTF16(binary.BigEndian, text),
	} {
		if got := Decode([]byte(input)); string(got) != text {
			t.Errorf("%s: got %q", name, got)
		}
	}
	for _, same := range []string{"", "a", "# caf\xe9\n", "\xe9t\xe9", "\xef\xbc\x83"} {
		if got := Decode([]byte(same)); string(got) != same {
			t.Errorf("%q became %q", same, got)
		}
	}
}

func TestRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if _, err := Read(path, 4); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v for a missing file", err)
	}
	if err := os.WriteFile(path, []byte("ab\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(path, 4); string(got) != "ab\n" || err != nil {
		t.Errorf("got %q, %v at the limit", got, err)
	}
	if _, err := Read(path, 3); err == nil || !strings.Contains(err.Error(), path+" is larger than the limit of 3 bytes") {
		t.Errorf("got %v over the limit", err)
	}
}
