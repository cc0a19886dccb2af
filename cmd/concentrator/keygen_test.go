package main

import (
	"bytes"
	"encoding/hex"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/transport/credentials"
)

func runKeygen(dir string, args ...string) (string, error) {
	var out bytes.Buffer
	cmd := keygenCommand()
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	cmd.SetOut(&out)
	cmd.SetArgs(append([]string{"--dir", dir}, args...))
	err := cmd.Execute()
	return out.String(), err
}

func mustKeygen(t *testing.T, dir string, args ...string) string {
	t.Helper()
	out, err := runKeygen(dir, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

// privateFiles returns the files under dir, which must all have mode 0600.
func privateFiles(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	err := filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil || info.IsDir() {
			return err
		}
		if info.Mode() != 0o600 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		content, err := os.ReadFile(path)
		files[path] = string(content)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func TestKeygenPSK(t *testing.T) {
	dir := t.TempDir()
	list := filepath.Join(dir, "children.psk")
	if err := os.WriteFile(list, []byte("# no final newline"), 0o644); err != nil {
		t.Fatal(err)
	}
	out := mustKeygen(t, dir, "psk", "a", "b") + mustKeygen(t, dir, "psk", "c")
	server, err := credentials.LoadServer(credentials.Files{PSK: list}, nil)
	if err != nil {
		t.Fatal(err)
	}
	keys := map[string]bool{}
	for _, name := range []string{"a", "b", "c"} {
		client, err := credentials.LoadClient(credentials.Files{PSK: filepath.Join(dir, name+".psk")}, "")
		if err != nil {
			t.Fatal(err)
		}
		identity, key := client.PSK()
		if _, listed := server.Key(name); identity != name || !bytes.Equal(key, listed) {
			t.Errorf("%s and the list disagree", name)
		}
		if strings.Contains(out, hex.EncodeToString(key)) || !strings.Contains(out, "psk_file: "+name+".psk\n") {
			t.Errorf("printed:\n%s", out)
		}
		keys[string(key)] = true
	}
	if files := privateFiles(t, dir); len(keys) != 3 || len(files) != 4 {
		t.Errorf("%d different keys in %d files", len(keys), len(files))
	}
}

func TestKeygenCertificates(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "keys")
	out := mustKeygen(t, dir, "ca") + mustKeygen(t, dir, "cert", "parent", "--host", "192.0.2.1", "--days", "36500") + mustKeygen(t, dir, "cert", "child")
	files := func(name string) credentials.Files {
		return credentials.Files{Cert: filepath.Join(dir, name+".crt"), Key: filepath.Join(dir, name+".key"), CA: filepath.Join(dir, "ca.crt")}
	}
	server, err := credentials.LoadServer(files("parent"), []string{"child"})
	if err != nil {
		t.Fatal(err)
	}
	client, err := credentials.LoadClient(files("child"), "192.0.2.1")
	if err != nil {
		t.Fatal(err)
	}
	if peer, err := server.VerifyClient(client.Certificate().Certificate); peer.Name != "child" {
		t.Errorf("the child is %q: %v", peer.Name, err)
	}
	if err := client.VerifyServer(server.Certificate().Certificate); err != nil {
		t.Error(err)
	}
	if until := client.Certificate().Leaf.NotAfter; until.Before(time.Now().AddDate(19, 0, 0)) {
		t.Errorf("the default lasts until %s", until)
	}
	if until := server.Certificate().Leaf.NotAfter; until.After(time.Now().AddDate(30, 0, 0)) {
		t.Errorf("a certificate outlasts its CA, until %s", until)
	}
	if len(privateFiles(t, dir)) != 6 || strings.Contains(out, "PRIVATE") || !strings.Contains(out, "key_file: child.key\n") {
		t.Errorf("printed:\n%s", out)
	}
}

func TestKeygenRefusesAndChangesNothing(t *testing.T) {
	top := t.TempDir()
	dir := filepath.Join(top, "keys")
	if _, err := runKeygen(dir, "cert", "a"); err == nil || !strings.Contains(err.Error(), "keygen ca") {
		t.Errorf("without a CA: %v", err)
	}
	mustKeygen(t, dir, "psk", "a")
	mustKeygen(t, dir, "ca")
	mustKeygen(t, dir, "cert", "a")
	before := privateFiles(t, top)
	for args, want := range map[string]string{
		"psk":                        "at least one",
		"psk b a":                    "already has a key for a",
		"psk b a --list other.psk":   "never overwritten",
		"psk b B":                    "given twice",
		"psk children":               "parent's list",
		"psk ../b":                   "cannot name",
		"psk b:c":                    "cannot name",
		"psk b --list ca.key":        "PEM",
		"psk b --list absent/x.psk":  "no such file",
		"ca":                         "never overwritten",
		"cert b a":                   "never overwritten",
		"cert ca":                    "never overwritten",
		"cert ..":                    "cannot name",
		"cert b --days 0":            "--days",
		"cert b --host dtls://b:474": "neither",
		"cert b c --host gw":         "on its own",
		"rsa":                        "unknown command",
	} {
		if _, err := runKeygen(dir, strings.Fields(args)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", args, err, want)
		}
		if !maps.Equal(privateFiles(t, top), before) {
			t.Fatalf("%s changed the files", args)
		}
	}
}
