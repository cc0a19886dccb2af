package drop_test

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestTroubleshootingExplainsEveryReason(t *testing.T) {
	source, err := os.ReadFile("drop.go")
	if err != nil {
		t.Fatal(err)
	}
	page, err := os.ReadFile("../../../docs/guides/troubleshooting.md")
	if err != nil {
		t.Fatal(err)
	}
	reasons := regexp.MustCompile(`Reason = "(\w+)"`).FindAllSubmatch(source, -1)
	if len(reasons) == 0 {
		t.Fatal("found no reason in drop.go")
	}
	for _, reason := range reasons {
		if !strings.Contains(string(page), "`"+string(reason[1])+"`") {
			t.Errorf("docs/guides/troubleshooting.md lacks %s", reason[1])
		}
	}
}
