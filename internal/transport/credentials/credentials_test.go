package credentials

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

const (
	keyA = "c0ffee030405060708090a0b0c0d0e0f"
	keyB = "c0ffeef3f4f5f6f7f8f9fafbfcfdfeff"
)

func sure[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func read(t *testing.T, path string) string { return string(sure(os.ReadFile(path))(t)) }

func newMesh(t *testing.T) Folder {
	f := Folder(t.TempDir())
	sure(f.AddCA(time.Now(), 100))(t)
	sure(f.AddCertificates([]string{"parent"}, []string{"gw.example", "fe80::1"}, time.Now(), 10))(t)
	sure(f.AddCertificates([]string{"child", "other"}, nil, time.Now(), 10))(t)
	return f
}

func (f Folder) of(name string) Files {
	return Files{Cert: f.Path(name + ".crt"), Key: f.Path(name + ".key"), CA: f.Path("ca.crt")}
}

func (f Folder) chain(t *testing.T, name string) [][]byte {
	return sure(LoadClient(f.of(name), "any"))(t).Certificate().Certificate
}

func TestPSKFileAsPeopleSaveIt(t *testing.T) {
	plain := "node 1:" + keyA
	want := sure(LoadClient(Files{PSK: write(t, plain)}, ""))(t)
	if identity, key := want.PSK(); identity != "node 1" || hex.EncodeToString(key) != keyA {
		t.Fatalf("read %q and %x", identity, key)
	}
	for _, text := range []string{
		"\ufeff# keys: one\r\n\r\n" + plain + "\r\n",
		"# caf\xe9\n\ufeff" + plain + "\t# added: today\n",
		"  node 1 :\u00a00X" + strings.ToUpper(keyA) + " ",
		"node 1:" + keyA[:16] + " " + keyA[16:],
		"\xff\xfe" + strings.Join(strings.Split(plain, ""), "\x00") + "\x00",
	} {
		if got, err := LoadClient(Files{PSK: write(t, text)}, ""); err != nil || got.Fingerprint() != want.Fingerprint() {
			t.Errorf("%q is read differently: %v", text, err)
		}
	}
	if _, key := sure(LoadServer(Files{PSK: write(t, "urn:dev#1:"+keyA)}, nil))(t).Key("urn:dev#1"); key == nil {
		t.Error("an identity with a colon is not found")
	}
}

func TestFaultyPSKLines(t *testing.T) {
	for line, want := range map[string]string{
		keyA:                                 "no colon",
		"b=" + keyA:                          "no colon",
		keyA + ":node":                       "hex digits only",
		"b:" + keyA + "0":                    "odd number",
		"b:" + keyA[:30]:                     "has 30 hex digits",
		"b:" + strings.Repeat(keyA, 5):       "has 160 hex digits",
		"b:":                                 "has 0 hex digits",
		":" + keyA:                           "identity is empty",
		strings.Repeat("b", 65) + ":" + keyA: "shorten it",
		"b\x1b[2J:" + keyA:                   "not printable",
		"caf\xe9:" + keyA:                    "UTF-8",
		"a:" + keyB:                          "line 1 has the same identity",
		"-----BEGIN PRIVATE KEY-----":        "PEM",
	} {
		path := write(t, "a:"+keyA+"\n\n"+line)
		_, err := LoadServer(Files{PSK: path}, nil)
		if err == nil || !strings.HasPrefix(err.Error(), path+":3: ") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "c0ffee") {
			t.Errorf("%q: %v, want %q", line, err, want)
		}
	}
}

func TestErrorsNameTheSetting(t *testing.T) {
	mesh := newMesh(t)
	good, one := mesh.of("child"), write(t, "a:"+keyA)
	cert := read(t, good.Cert)
	client := func(f Files) error { _, err := LoadClient(f, "parent"); return err }
	server := func(f Files, names ...string) error { _, err := LoadServer(f, names); return err }
	for _, c := range []struct {
		err       error
		key, says string
	}{
		{client(Files{}), pskFile, "keygen"},
		{server(Files{}), pskFile, "keygen"},
		{client(Files{PSK: mesh.Path("absent")}), pskFile, "correct the path"},
		{server(Files{PSK: write(t, "\n")}), pskFile, "is empty"},
		{client(Files{PSK: write(t, "# none")}), pskFile, "has 0 keys"},
		{client(Files{PSK: write(t, "a:"+keyA+"\nb:"+keyB)}), pskFile, "exactly one"},
		{client(Files{PSK: one, CA: good.CA}), pskFile, "either"},
		{server(Files{PSK: one}, "a"), pskFile, "remove allow_names"},
		{server(good), caFile, "needs allow_names"},
		{client(Files{Cert: good.Cert, CA: good.CA}), keyFile, "key_file is missing"},
		{client(Files{Cert: good.Key, Key: good.Cert, CA: good.CA}), certFile, "no PEM certificate"},
		{client(Files{Cert: good.Cert, Key: good.Cert, CA: good.CA}), keyFile, "no PEM private key"},
		{client(Files{Cert: good.Cert, Key: mesh.of("other").Key, CA: good.CA}), keyFile, "not the key"},
		{client(Files{Cert: good.Cert, Key: write(t, "-----BEGIN ENCRYPTED PRIVATE KEY-----"), CA: good.CA}), keyFile, "password"},
		{client(Files{Cert: good.Cert, Key: good.Key, CA: write(t, cert+cert[:100])}), caFile, "cut short"},
	} {
		if e, ok := errors.AsType[*FileError](c.err); !ok || e.Key != c.key || !strings.Contains(e.Error(), c.says) {
			t.Errorf("%#v: %[1]v, want %s and %q", c.err, c.key, c.says)
		}
	}
}

func TestNamesInCertificates(t *testing.T) {
	mesh := newMesh(t)
	parent := mesh.chain(t, "parent")
	for name, ok := range map[string]bool{"parent": true, "GW.example": true, "fe80::1%eth0": true, "child": false, "::1": false} {
		if err := sure(LoadClient(mesh.of("child"), name))(t).VerifyServer(parent); (err == nil) != ok {
			t.Errorf("server_name %s: %v", name, err)
		}
	}
	for allow, want := range map[string]string{"*": "parent", "Parent": "parent", "gw.example": "gw.example", "*.example": "", "child": ""} {
		s := sure(LoadServer(mesh.of("other"), []string{allow}))(t)
		if peer, err := s.VerifyClient(parent); peer.Name != want || errors.Is(err, ErrUnlistedName) != (want == "") || s.Admits(peer) != (want != "") {
			t.Errorf("allow_names %s: %q, %v", allow, peer.Name, err)
		}
	}
	s := sure(LoadServer(mesh.of("parent"), []string{"*"}))(t)
	for _, chain := range [][][]byte{nil, {{1, 2, 3}}, newMesh(t).chain(t, "child"), append(newMesh(t).chain(t, "child"), parent...)} {
		if _, err := s.VerifyClient(chain); err == nil || errors.Is(err, ErrUnlistedName) {
			t.Errorf("a bad chain of %d gives %v", len(chain), err)
		}
	}
}

func TestWrongClockIsNamed(t *testing.T) {
	mesh := newMesh(t)
	c, s := sure(LoadClient(mesh.of("child"), "parent"))(t), sure(LoadServer(mesh.of("parent"), []string{"*"}))(t)
	for now, words := range map[time.Time][]string{
		time.Unix(42, 0):              {"clock is not set", "1970", "NTP", "psk_file"},
		time.Now().AddDate(0, 0, -30): {"not valid until", "NTP"},
		time.Now().AddDate(0, 0, 30):  {"expired on", "clock"},
	} {
		c.certs.now = func() time.Time { return now }
		s.certs.now = c.certs.now
		_, serverErr := s.VerifyClient(mesh.chain(t, "child"))
		for _, err := range []error{serverErr, c.VerifyServer(mesh.chain(t, "parent"))} {
			for _, word := range words {
				if err == nil || !strings.Contains(err.Error(), word) {
					t.Errorf("at %s: %v, want %q", now, err, word)
				}
			}
		}
	}
	if _, err := Folder(t.TempDir()).AddCA(time.Unix(42, 0), 10); err == nil || !strings.Contains(err.Error(), "clock is not set") {
		t.Errorf("a CA made in 1970: %v", err)
	}
}

func TestFingerprintFollowsTheMaterial(t *testing.T) {
	mesh := newMesh(t)
	good := mesh.of("parent")
	otherCA, both, pasted := good, good, good
	otherCA.CA, both.PSK = newMesh(t).Path("ca.crt"), write(t, "a:"+keyA)
	server := func(f Files, names ...string) [32]byte { return sure(LoadServer(f, names))(t).Fingerprint() }
	client := func(f Files, name string) [32]byte { return sure(LoadClient(f, name))(t).Fingerprint() }
	keys := func(text string) Files { return Files{PSK: write(t, text)} }
	seen := map[[32]byte]int{}
	for i, sum := range [][32]byte{
		server(good, "a"), server(good, "a", "b"), server(good, "ab"), server(otherCA, "a"), server(both, "a"), server(mesh.of("other"), "a"),
		server(keys("# nobody")), server(keys("a:" + keyA + "\nb:" + keyB)), server(keys("a:" + keyB + "\nb:" + keyA)),
		client(keys("a:"+keyA), ""), client(keys("a:"+keyB), ""), client(keys("b:"+keyA), ""),
		client(good, "x"), client(good, "y"), client(otherCA, "x"),
	} {
		if first, ok := seen[sum]; ok {
			t.Errorf("cases %d and %d have one fingerprint", first, i)
		}
		seen[sum] = i
	}
	bundle := write(t, "\ufeff  "+strings.ReplaceAll(read(t, good.Key)+read(t, good.Cert), "\n", " \r\n  "))
	pasted.Cert, pasted.Key = bundle, bundle
	if server(pasted, "a") != server(good, "a") {
		t.Error("the way a file is saved changes the fingerprint")
	}
}

func TestKeysAreNeverPrinted(t *testing.T) {
	f := newMesh(t).of("parent")
	f.PSK = write(t, "a:"+keyA)
	c, s := sure(LoadClient(Files{PSK: f.PSK}, ""))(t), sure(LoadServer(f, []string{"*"}))(t)
	peer, key := s.Key("a")
	var out bytes.Buffer
	log := zerolog.New(&out)
	for _, v := range []any{c, *c, s, *s, *s.certs, peer, struct{ hidden *Client }{c}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
			fmt.Fprintf(&out, verb, v)
		}
		out.Write(sure(json.Marshal(v))(t))
		log.Info().Interface("value", v).Send()
	}
	private := fmt.Sprint(reflect.ValueOf(s.Certificate().PrivateKey).Elem().FieldByName("D"))
	for _, form := range []string{keyA, string(key), "192 255 238", "0xc0, 0xff, 0xee", base64.StdEncoding.EncodeToString(key), private} {
		if strings.Contains(out.String(), form) {
			t.Errorf("a key was printed as %q", form)
		}
	}
}

func FuzzPSKFile(f *testing.F) {
	f.Add("a:" + keyA + "\n# b\nurn:c : 0x" + keyB + " # d")
	f.Add(keyA + ":a\n")
	f.Fuzz(func(t *testing.T, text string) {
		keys, err := parsePSKs("file", text)
		if err != nil {
			if !printableName(err.Error()) || strings.Contains(err.Error(), "c0ffee") {
				t.Errorf("the error quotes the file: %q", err)
			}
			return
		}
		var plain strings.Builder
		for _, k := range keys {
			if checkIdentity(k.identity) != nil || len(k.key) < minKey || len(k.key) > maxKey {
				t.Errorf("took %q with %d bytes", k.identity, len(k.key))
			}
			fmt.Fprintf(&plain, "%s:%x\n", k.identity, k.key)
		}
		if again, err := parsePSKs("file", plain.String()); err != nil || !reflect.DeepEqual(again, keys) {
			t.Errorf("written plainly, it reads differently: %v", err)
		}
	})
}
