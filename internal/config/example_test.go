package config_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/config"
	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

func readProjectFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Root(t), name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestExampleLoadsAsItIsAndWithItsCommentsSwitchedOn(t *testing.T) {
	example, dir := readProjectFile(t, "config.example.yaml"), t.TempDir()
	for _, name := range []string{"children.psk", "gateway-1.psk"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte("gateway-1:"+strings.Repeat("5a", 16)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	everything := regexp.MustCompile(`(?m)^( *)# ( *(?:- |[a-z_]+:))`).ReplaceAllString(example, "$1$2")
	for text, upstreams := range map[string]int{example: 1, everything: 3} {
		cfg, err := config.Parse(filepath.Join(dir, "config.yaml"), []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		if len(cfg.Upstreams) != upstreams {
			t.Errorf("%d upstreams, want %d", len(cfg.Upstreams), upstreams)
		}
	}
}
