package record

import (
	"os"
	"strings"
	"testing"
)

const (
	pionModule = "github.com/pion/dtls/v3"
	// reviewedVersion is the version whose source this package was checked against.
	reviewedVersion = "v3.1.16"
)

const reviewSteps = `This package rests on pion's private formats, so that a session takes 3 KB instead of pion's 41 KB.
Any release may change them, and a wrong sequence number would reuse a nonce. Check in pion's source that:
  - State.MarshalBinary still encodes the fields of exportedState with gob, under the same names;
  - its SequenceNumber is still the next unused one;
  - the ciphers' Encrypt and Decrypt still take and return a whole record, header included;
  - a record that does not decrypt is still logged as "decrypt failed", which quietLog in ../pipe.go relies on.
Then run the tests of internal/transport/dtls with openssl installed, and update reviewedVersion.`

func TestPionVersionIsTheReviewedOne(t *testing.T) {
	goMod, err := os.ReadFile("../../../../go.mod")
	if err != nil {
		t.Fatal(err)
	}
	found := false
	for line := range strings.Lines(string(goMod)) {
		_, rest, ok := strings.Cut(line, pionModule+" ")
		if !ok {
			continue
		}
		found = true
		version, _, _ := strings.Cut(rest, "//")
		if strings.TrimSpace(version) != reviewedVersion {
			t.Errorf("go.mod has %q, but the reviewed version is %s.\n%s", strings.TrimSpace(line), reviewedVersion, reviewSteps)
		}
	}
	if !found {
		t.Errorf("go.mod no longer requires %s.\n%s", pionModule, reviewSteps)
	}
}
