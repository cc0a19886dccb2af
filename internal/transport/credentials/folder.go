package credentials

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/textfile"
)

const (
	// backdate lets a new certificate work on a node whose clock is a little behind.
	backdate = 24 * time.Hour
	maxDays  = 100 * 365
)

// Folder is where new keys and certificates go. Each method writes all of its
// files or none, with mode 0600, and overwrites nothing.
type Folder string

// Path returns where a file of the folder is.
func (f Folder) Path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(string(f), name)
}

type newFile struct {
	name    string
	content []byte
}

// AddPSKs writes IDENTITY.psk for each identity, and appends the keys to the list.
func (f Folder) AddPSKs(list string, identities []string) error {
	if err := checkNames(identities); err != nil {
		return err
	}
	list = f.Path(list)
	raw, err := os.ReadFile(list)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if bytes.IndexByte(raw, 0) >= 0 || bytes.HasSuffix(raw, []byte{0x1a}) {
		return fmt.Errorf("%s is not plain UTF-8, so nothing can be appended; save it as UTF-8", list)
	}
	known, err := parsePSKs(list, string(textfile.Decode(raw)))
	if err != nil {
		return err
	}
	var files []newFile
	var lines []byte
	if len(raw) > 0 && !bytes.HasSuffix(raw, []byte("\n")) {
		lines = []byte("\n")
	}
	for _, identity := range identities {
		if slices.ContainsFunc(known, func(k psk) bool { return k.identity == identity }) {
			return fmt.Errorf("%s already has a key for %s; to replace it, delete that line and %[2]s.psk first", list, identity)
		}
		if f.Path(identity+".psk") == list {
			return fmt.Errorf("the key of %s would go in the parent's list; choose another identity or another --list", identity)
		}
		line := newPSK(identity)
		files = append(files, newFile{identity + ".psk", line})
		lines = append(lines, line...)
	}
	if err := f.create(files); err != nil {
		return err
	}
	if err := writeFile(list, os.O_APPEND, lines); err != nil {
		f.remove(files)
		return err
	}
	return nil
}

// AddCA writes ca.crt and ca.key, and returns when they expire.
func (f Folder) AddCA(now time.Time, days int) (time.Time, error) {
	until, err := expiry(now, days)
	if err != nil {
		return until, err
	}
	pair, err := newCA(now.Add(-backdate), until)
	if err != nil {
		return until, err
	}
	return until, f.create(pair.files("ca"))
}

// AddCertificates writes NAME.crt and NAME.key for each name, signed by the
// folder's CA, and returns when they expire. Hosts are further names and addresses.
func (f Folder) AddCertificates(names, hosts []string, now time.Time, days int) (time.Time, error) {
	until, err := expiry(now, days)
	if err == nil {
		err = checkSubjects(names, hosts)
	}
	if err != nil {
		return until, err
	}
	ca, err := readPair(f.Path("ca.crt"), f.Path("ca.key"))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return until, fmt.Errorf("%s and %s are needed; run 'concentrator keygen ca' first, or give their folder as --dir",
			f.Path("ca.crt"), f.Path("ca.key"))
	case err != nil:
		return until, err
	case !ca.Leaf.IsCA || ca.Leaf.NotAfter.Before(now):
		return until, fmt.Errorf("%s has expired or is not a CA; run 'concentrator keygen ca' in a new folder", f.Path("ca.crt"))
	case ca.Leaf.NotAfter.Before(until):
		until = ca.Leaf.NotAfter
	}
	var files []newFile
	for _, name := range names {
		pair, err := issue(ca, name, hosts, now.Add(-backdate), until)
		if err != nil {
			return until, err
		}
		files = append(files, pair.files(name)...)
	}
	return until, f.create(files)
}

func expiry(now time.Time, days int) (time.Time, error) {
	switch {
	case days < 1 || days > maxDays:
		return now, fmt.Errorf("--days must be from 1 to %d, not %d", maxDays, days)
	case now.Year() < firstSetYear:
		return now, fmt.Errorf("this machine's clock is not set: it says %s; set it, or make the certificates elsewhere",
			now.Format(time.DateOnly))
	}
	return now.AddDate(0, 0, days), nil
}

// plainName reports whether a name is safe as a file name, a DNS name and a word
// in a config or a command.
func plainName(name string) bool {
	odd := func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '-' && r != '_'
	}
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || label[0] == '-' || strings.ContainsFunc(label, odd) {
			return false
		}
	}
	return true
}

func checkNames(names []string) error {
	for i, name := range names {
		if !plainName(name) || len(name) > maxIdentity {
			return fmt.Errorf("%q cannot name a node and its files; use up to %d letters, digits, - and _, with dots between",
				name, maxIdentity)
		}
		if slices.ContainsFunc(names[:i], equalTo(name)) {
			return fmt.Errorf("%s is given twice; each node needs its own name", name)
		}
	}
	return nil
}

func checkSubjects(names, hosts []string) error {
	if len(hosts) > 0 && len(names) > 1 {
		return errors.New("--host would let each of these nodes pass for the others; make that node's certificate on its own")
	}
	for _, host := range hosts {
		if _, err := netip.ParseAddr(host); err != nil && !plainName(host) {
			return fmt.Errorf("--host %q is neither a DNS name nor an address; leave out any scheme, brackets and port", host)
		}
	}
	return checkNames(names)
}

func (f Folder) create(files []newFile) error {
	if err := os.MkdirAll(f.Path("."), 0o700); err != nil {
		return err
	}
	for i, file := range files {
		err := writeFile(f.Path(file.name), os.O_EXCL, file.content)
		if errors.Is(err, fs.ErrExist) {
			f.remove(files[:i])
			return fmt.Errorf("%s exists and is never overwritten; move it away, or choose another name or --dir", f.Path(file.name))
		}
		if err != nil {
			f.remove(files[:i+1])
			return err
		}
	}
	return nil
}

func (f Folder) remove(files []newFile) {
	for _, file := range files {
		_ = os.Remove(f.Path(file.name)) // The error that led here is the one to report.
	}
}

// writeFile makes the file private before it writes, since an existing list of keys may be public.
func writeFile(path string, flag int, content []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flag, 0o600)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err == nil && info.Mode().Perm()&0o007 != 0 {
		_ = file.Chmod(0o600) // FAT has no modes.
	}
	if err == nil {
		_, err = file.Write(content)
	}
	return errors.Join(err, file.Sync(), file.Close())
}
