//go:build !lite

package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestBrokerCredentialsFollowTheFileAndDoNotHoldIt(t *testing.T) {
	for _, keys := range []string{"url: 'mqtt://broker', username: a, password_file: secret", "url: 'nats://broker', token_file: secret"} {
		dir, seen := t.TempDir(), map[[32]byte]bool{}
		for _, secret := range []string{"first secret", "second secret", "first secret"} {
			if err := os.WriteFile(filepath.Join(dir, "secret"), []byte(secret), 0o600); err != nil {
				t.Fatal(err)
			}
			c, err := Parse(filepath.Join(dir, "c.yaml"), []byte(twoLines+"upstreams: [{"+keys+"}]"))
			if err != nil {
				t.Fatal(err)
			}
			seen[c.Upstreams[0].Credentials] = true
			if strings.Contains(fmt.Sprintf("%+v", c), secret) {
				t.Errorf("%s: the config holds the secret", keys)
			}
		}
		if len(seen) != 2 {
			t.Errorf("%s: %d fingerprints for 2 secrets", keys, len(seen))
		}
	}
}
