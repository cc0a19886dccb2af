package broker

import (
	"net/url"
	"strconv"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func TestEveryNameIsOneLevelOfItsOwn(t *testing.T) {
	t.Parallel()
	names := rapid.OneOf(rapid.String(), rapid.StringMatching(`[0-9%3/.+#*>$ {}a]{1,4}`), rapid.Just(meterPlaceholder),
		rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) })).Filter(func(s string) bool { return s != "" })
	rapid.Check(t, func(t *rapid.T) {
		node, name := names.Draw(t, "node"), names.Draw(t, "name")
		topic := Pattern("{node}/{meter}").Topic(node, name, 7)
		odd := func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsPrint(r) }
		if strings.Count(topic, "/") != 1 || strings.ContainsAny(topic, ".+#*>$") || strings.ContainsFunc(topic, odd) || !utf8.ValidString(topic) {
			t.Fatalf("unsafe topic %q", topic)
		}
		if back, err := url.PathUnescape(topic); err != nil || back != node+"/"+name {
			t.Fatalf("%q decodes to %q, %v", topic, back, err)
		}
		if _, err := strconv.Atoi(topic[strings.Index(topic, "/")+1:]); err == nil && name[0] != '-' {
			t.Fatalf("%q looks like an ID", topic)
		}
	})
}
