package credentials

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tinyipfix/concentrator/internal/util/printable"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
)

const (
	maxFileSize = 4 << 20
	maxIdentity = 64
	minKey      = 16
	maxKey      = 64
)

type psk struct {
	identity string
	key      []byte
}

func readFile(path string) ([]byte, error) {
	text, err := textfile.Read(path, maxFileSize)
	return text, explainRead(err)
}

func explainRead(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; correct the path, or make the file with 'concentrator keygen'", err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; give the file to the user that runs the concentrator", err)
	}
	return err
}

func readPSKs(path string) ([]psk, error) {
	text, err := readFile(path)
	if err != nil {
		return nil, err
	}
	// An empty file is refused, so that a failed copy does not lock every child out. A file
	// with only a comment is valid, so that the last child's key can be revoked.
	if trim(string(text)) == "" {
		return nil, fmt.Errorf("%s is empty; add a line of identity:hexkey, or a # comment if a listener is to admit nobody", path)
	}
	return parsePSKs(path, string(text))
}

// parsePSKs never quotes the file: on a faulty line, any part may be the key.
func parsePSKs(path, text string) ([]psk, error) {
	var keys []psk
	lineOf := map[string]int{}
	for i, line := range strings.Split(text, "\n") {
		line = trim(stripComment(line))
		if line == "" {
			continue
		}
		k, err := parsePSK(line)
		if first := lineOf[k.identity]; err == nil && first != 0 {
			err = fmt.Errorf("line %d has the same identity; remove one, or give each child its own", first)
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
		lineOf[k.identity] = i + 1
		keys = append(keys, k)
	}
	return keys, nil
}

// blank reports white space. That includes the byte-order mark, which joining two files leaves in the
// middle, and the zero-width space that comes with text from a web page.
func blank(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

func trim(s string) string { return strings.TrimFunc(s, blank) }

// stripComment cuts at a # that starts a word.
func stripComment(line string) string {
	previous := ' '
	for i, r := range line {
		if r == '#' && blank(previous) {
			return line[:i]
		}
		previous = r
	}
	return line
}

func parsePSK(line string) (psk, error) {
	// Split at the last colon, so that an identity can be a URN or a MAC address.
	colon := strings.LastIndexByte(line, ':')
	switch {
	case strings.HasPrefix(line, "-----BEGIN"):
		return psk{}, errors.New("this is a PEM file, which belongs in cert_file, key_file or ca_file")
	case colon < 0:
		return psk{}, errors.New("the line has no colon; write identity:hexkey, or start a comment with #")
	}
	identity := trim(line[:colon])
	digits := strings.ToLower(strings.Join(strings.FieldsFunc(line[colon+1:], blank), ""))
	key, err := hex.DecodeString(strings.TrimPrefix(digits, "0x"))
	switch {
	case errors.Is(err, hex.ErrLength):
		return psk{}, errors.New("the key has an odd number of hex digits; copy it again in full")
	case err != nil:
		return psk{}, errors.New("the key after the colon must be hex digits only (0-9, a-f); 'concentrator keygen psk' makes one")
	case len(key) < minKey || len(key) > maxKey:
		return psk{}, fmt.Errorf("the key has %d hex digits; it needs %d to %d, with no colons among them",
			2*len(key), 2*minKey, 2*maxKey)
	}
	return psk{identity, key}, checkIdentity(identity)
}

func checkIdentity(identity string) error {
	switch {
	case identity == "":
		return errors.New("the identity is empty; write identity:hexkey")
	case len(identity) > maxIdentity:
		return fmt.Errorf("the identity has %d bytes; shorten it to %d", len(identity), maxIdentity)
	case !printableName(identity):
		return errors.New("the identity has a character that is not printable UTF-8; remove it, or save the file as UTF-8")
	}
	return nil
}

func printableName(s string) bool {
	return s != "" && utf8.ValidString(s) && printable.Is(s)
}
