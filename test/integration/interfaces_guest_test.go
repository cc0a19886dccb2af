//go:build linux && guest

package integration

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

// withIPRoute2 returns the options that copy ip and its libraries into the guest.
// BusyBox's ip cannot make a veth pair across namespaces.
func withIPRoute2(t *testing.T) []string {
	t.Helper()
	ip := testenv.Tool(t, "ip")
	libraries, err := exec.Command("ldd", ip).Output()
	must(t, err)
	options := []string{"-f", ip + ":/usr/local/bin/ip"}
	for word := range strings.FieldsSeq(string(libraries)) {
		if strings.HasPrefix(word, "/") {
			options = append(options, "-f", word+":"+word)
		}
	}
	return options
}

func TestSCTPListenerFollowsInterfacesInGuest(t *testing.T) {
	var options []string
	if os.Getenv("CONCENTRATOR_TEST_GUEST") == "" {
		options = withIPRoute2(t)
	}
	if !inGuest(t, append(options, "-m", "sctp", "-m", "veth")...) {
		return
	}
	t.Setenv("PATH", "/usr/local/bin:/bin")
	followInterface(t, newScheme(t, "sctp"))
	waitForAddress(t, newScheme(t, "sctp"))
}
