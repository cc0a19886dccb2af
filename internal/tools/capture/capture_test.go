package capture

import (
	"bytes"
	"encoding/hex"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

const (
	templateHex = "041700021480030195000401420004806400020000" + "7ed9"
	dataHex     = "0819008016000000076553f1000866000000086553f100fdf3"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(s)
	if err != nil {
		panic(err)
	}
	return b
}

func wantMessages(t *testing.T, datagrams []Datagram, want ...string) {
	t.Helper()
	var got []string
	for _, d := range datagrams {
		got = append(got, hex.EncodeToString(d.Data))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got messages %v, want %v", got, want)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want one with %q", err, want)
	}
}

func run(t *testing.T, input []byte, name string, args ...string) []byte {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, name), args...)
	cmd.Stdin = bytes.NewReader(input)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return out
}

var spellings = map[string]string{
	"plain":       "080501ab0c",
	"upper case":  "08 05 01 AB 0C\r\n",
	"colons":      "08:05:01:ab:0c",
	"dashes":      "08-05-01-AB-0C",
	"C array":     "{0x08, 0x5, 0x01, 0XAB, 0x0c}; // data",
	"one prefix":  "0x080501ab0c",
	"escapes":     `"\x08\x05\x01\xab\x0c"`,
	"comments":    "# caf\xe9\n\n\t0805 01 ab0c # one\n",
	"BOM":         "\ufeff08\u00a00501ab0c",
	"UTF-16":      "\xff\xfe0\x008\x000\x005\x000\x001\x00a\x00b\x000\x00c\x00\r\x00\n\x00",
	"bare UTF-16": "\x000\x008\x000\x005\x000\x001\x00a\x00b\x000\x00c",
	"Wireshark":   "0000   08 05 01 ab 0c                                    .....\n",
	"xxd":         "00000000: 0805 01  ...\n00000003: ab0c  ab\n",
	"hexdump":     "00000000  08 05  01 ab 0c  |#....|\n00000005\n",
	"raw":         "\x08\x05\x01\xab\x0c",
}

func TestSpellings(t *testing.T) {
	for name, input := range spellings {
		t.Run(name, func(t *testing.T) {
			got, err := Parse([]byte(input))
			if err != nil {
				t.Fatal(err)
			}
			wantMessages(t, got, "080501ab0c")
		})
	}
}

func TestLinesAreKeptAsTheyAre(t *testing.T) {
	got, err := Parse([]byte("# broken on purpose\n0809\n\n080401aa080402bb\n0000  08 09 01\n0000  08 04 03 cc\n080404dd\n"))
	if err != nil {
		t.Fatal(err)
	}
	wantMessages(t, got, "0809", "080401aa080402bb", "080901", "080403cc", "080404dd")
	for i, line := range []int{2, 4, 5, 6, 7} {
		if got[i].Line != line {
			t.Errorf("message %d is on line %d, want %d", i, got[i].Line, line)
		}
	}
}

func TestDumpsOfRealTools(t *testing.T) {
	// The last message makes a text column that looks like hex and like marks.
	last := "082401" + hex.EncodeToString([]byte("0123456789abcdef |>#  ab cd ef 12"))
	for _, command := range []string{"xxd", "xxd -g1 -u", "xxd -c 32", "hexdump -C", "od -Ax -tx1z", "od -tx1"} {
		t.Run(command, func(t *testing.T) {
			args := strings.Fields(command)
			got, err := Parse(run(t, unhex(templateHex+dataHex+last), args[0], args[1:]...))
			if err != nil {
				t.Fatal(err)
			}
			wantMessages(t, got, templateHex, dataHex, last)
		})
	}
}

func TestRawMessages(t *testing.T) {
	const shortESP32, ipfix = "000a0081070102030405", "000a00106553f1000000000000000001"
	want := append([]string{shortESP32, ipfix}, slices.Repeat([]string{dataHex}, 6)...)
	got, err := Parse(unhex(strings.Join(want, "")))
	if err != nil {
		t.Fatal(err)
	}
	wantMessages(t, got, want...)
}

func TestErrors(t *testing.T) {
	for _, c := range []struct{ input, want string }{
		{"", "there is no message"},
		{"# nothing\n", "there is no message"},
		{"080401aa\n08 04 0g", `line 2: 'g' in "0g" is not a hex digit`},
		{"08 4 01", `line 1: "4" has an odd number`},
		{`\x08\x05AB`, `write every byte as \xNN`},
		{"0000  08 05\n0010  01", "line 2: offset 0010 follows 0x2 bytes"},
		{"0000  08 zz", `"zz" is not a byte`},
		{"0000000 0508 ab01", "hexdump -C"},
		{"0000  08 05\n*\n", "dump again with -v"},
		{"\x08\x04\x01\xaa\x08\x09\x02", "raw message 2, at byte 4: its Length is 9, with 3 bytes left"},
		{"\x1f\x8b\x08\x00", "gunzip"},
		{strings.Repeat("\x08\x03\x01", maxDatagrams+1), "split the input"},
	} {
		_, err := Parse([]byte(c.input))
		wantError(t, err, c.want)
	}
	_, err := Options{Format: Pcap}.Parse([]byte(dataHex))
	wantError(t, err, "neither pcap nor pcapng")
	_, err = Load(io.LimitReader(zeros{}, maxSize+1), "input")
	wantError(t, err, "input is larger than 32 MiB")
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func TestReadFileNamesTheFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "meter.hex")
	_, err := ReadFile(path)
	wantError(t, err, path)
	if err := os.WriteFile(path, []byte(dataHex+"\nnonsense\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	got, err := ReadFile(path)
	wantError(t, err, path+": line 2")
	wantMessages(t, got, dataHex)
}

func TestFirmwareCapturesAsRawStreams(t *testing.T) {
	for _, name := range []string{"esp32", "esp32-e2", "esp-arduino", "contiki-sky-e1e2", "uclouvain"} {
		lines, err := ReadFile(testenv.Shared(t, "captures", name, "messages.hex"))
		if err != nil {
			t.Fatal(err)
		}
		var stream []byte
		var want []string
		for _, d := range lines {
			if Detect(d.Data) != Raw {
				t.Errorf("%s line %d is not detected as raw", name, d.Line)
			}
			stream, want = append(stream, d.Data...), append(want, hex.EncodeToString(d.Data))
		}
		got, err := Parse(stream)
		if err != nil {
			t.Fatal(err)
		}
		wantMessages(t, got, want...)
	}
}

func FuzzParse(f *testing.F) {
	for _, input := range spellings {
		f.Add([]byte(input))
	}
	for _, c := range frames {
		for _, order := range orders {
			f.Add(pcapFile(order, c.link, unhex(c.frame)))
			f.Add(pcapngFile(order, c.link, unhex(c.frame)))
		}
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		datagrams, err := Parse(input)
		if err == nil && len(datagrams) == 0 {
			t.Fatal("neither a datagram nor an error")
		}
		size, line := 0, 1
		for _, d := range datagrams {
			if d.Line < line {
				t.Fatalf("line %d follows line %d", d.Line, line)
			}
			size, line = size+len(d.Data), d.Line
		}
		if size > len(input) {
			t.Fatalf("%d bytes of messages from %d of input", size, len(input))
		}
	})
}
