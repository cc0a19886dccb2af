// Package docs checks the README and the manual against the project.
package docs

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpan  = regexp.MustCompile("`[^`\n]*`")
	heading   = regexp.MustCompile(`(?m)^#+ +(.*?) *$`)
	// link matches the target of an inline link or image, or of a link definition.
	link      = regexp.MustCompile(`(?m)\]\(([^)\s]*)[^)]*\)|^\[[^\]]+\]: +(\S+)`)
	urlScheme = regexp.MustCompile(`^[a-z]+:`)
	// notInAnchor matches what GitHub removes from a heading to make its anchor.
	notInAnchor = regexp.MustCompile(`\]\([^)]*\)|[^\pL\pN _-]`)
)

// readPage returns a page without its code blocks.
func readPage(t *testing.T, files fs.FS, name string) string {
	t.Helper()
	text, err := fs.ReadFile(files, name)
	if err != nil {
		t.Fatal(err)
	}
	return codeBlock.ReplaceAllString(string(text), "")
}

// anchors returns the anchors of a page's headings. A repeated heading gets "-1", "-2" and so on.
func anchors(page string) []string {
	var all []string
	for _, match := range heading.FindAllStringSubmatch(page, -1) {
		base := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		anchor := base
		for n := 1; slices.Contains(all, anchor); n++ {
			anchor = fmt.Sprintf("%s-%d", base, n)
		}
		all = append(all, anchor)
	}
	return all
}

// brokenLinks returns the targets of a page's relative links that lead to no file or no heading.
func brokenLinks(t *testing.T, files fs.FS, name string) []string {
	t.Helper()
	var broken []string
	text := codeSpan.ReplaceAllString(readPage(t, files, name), "")
	for _, match := range link.FindAllStringSubmatch(text, -1) {
		target := match[1] + match[2]
		if urlScheme.MatchString(target) {
			continue
		}
		relative, anchor, hasAnchor := strings.Cut(target, "#")
		file := name
		if relative != "" {
			file = path.Join(path.Dir(name), relative)
		}
		_, err := fs.Stat(files, file)
		if err != nil || hasAnchor && !slices.Contains(anchors(readPage(t, files, file)), anchor) {
			broken = append(broken, target)
		}
	}
	return broken
}

func TestEveryLinkResolves(t *testing.T) {
	files := os.DirFS(testenv.Root(t))
	pages := []string{"README.md"}
	err := fs.WalkDir(files, "docs", func(name string, _ fs.DirEntry, err error) error {
		if path.Ext(name) == ".md" {
			pages = append(pages, name)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range pages {
		for _, target := range brokenLinks(t, files, name) {
			t.Errorf("%s links to %s, which does not exist", name, target)
		}
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	files := fstest.MapFS{
		"b.md": {Data: []byte("# 1. The `/metrics` page\n## Keys\n## Keys\n```sh\n# comment\n```\n")},
		"docs/a.md": {Data: []byte("# Top\n" +
			"[good](#top) [good](../b.md#1-the-metrics-page) [good](../b.md#keys-1) [good](https://example.org/x) `[code](x)`\n" +
			"[bad](b.md) [bad\ntoo](#keys) ![bad](x.png) [`bad`](../b.md#comment)\n\n[bad]: c.md\n")},
	}
	want := []string{"b.md", "#keys", "x.png", "../b.md#comment", "c.md"}
	if got := brokenLinks(t, files, "docs/a.md"); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
