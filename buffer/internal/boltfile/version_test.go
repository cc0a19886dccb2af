package boltfile

import (
	"os"
	"regexp"
	"testing"
)

// checkedVersion is the release of bbolt whose source this package was checked against.
const checkedVersion = "v1.5.0"

func TestBboltVersion(t *testing.T) {
	goMod, err := os.ReadFile("../../../go.mod")
	if err != nil {
		t.Fatal(err)
	}
	// A replace directive matches too, as it also changes the code that is built.
	mentions := regexp.MustCompile(`go\.etcd\.io/bbolt[ \t]+(.*\S)`).FindAllSubmatch(goMod, -1)
	if len(mentions) == 0 {
		t.Fatal("go.mod does not mention go.etcd.io/bbolt")
	}
	for _, mention := range mentions {
		if version := string(mention[1]); version != checkedVersion {
			t.Errorf("go.mod has bbolt %s, but this package rests on bbolt's private file format and was checked against %s. "+
				"Compare the assumptions in doc.go with the new release, run `go test ./buffer -flips 1000`, "+
				"and then update checkedVersion.", version, checkedVersion)
		}
	}
}
