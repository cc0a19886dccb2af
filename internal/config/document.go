package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/internal/util/printable"
	"github.com/tinyipfix/concentrator/internal/util/textfile"
)

const (
	// maxProblems is how many problems one error lists.
	maxProblems = 20
	// maxValues limits how many values are read. YAML aliases can make a small file
	// expand to a huge number of them.
	maxValues = 1000000
	// maxText is the longest value in bytes. It is enough for any path.
	maxText = 4096
	// maxKey is how much of a key or a word is compared and shown.
	maxKey = 64
)

// document is a config file being read. Reading goes on after a problem, so that
// one run of check shows them all.
type document struct {
	path string
	// skipFiles says not to read the key files that the config names.
	skipFiles bool
	// legacy says that the file is not UTF-8.
	legacy             bool
	problems, warnings []problem
	// values counts the values read so far. A long text counts as several.
	values int
}

// shouldStop reports whether reading should stop, because the file has too many values
// or far more problems than can be shown.
func (d *document) shouldStop() bool { return d.values > maxValues || len(d.problems) > 10*maxProblems }

type problem struct {
	line      int
	key, text string
}

func (d *document) err() error {
	if len(d.problems) == 0 {
		return nil
	}
	return errors.New(strings.Join(d.lines(d.problems), "\n"))
}

// lines sorts the problems by line, and formats the first maxProblems of them.
func (d *document) lines(problems []problem) []string {
	order.Stable(problems, func(a, b problem) int { return a.line - b.line })
	var lines []string
	for _, p := range problems[:min(len(problems), maxProblems)] {
		if p.key != "" {
			p.text = p.key + ": " + p.text
		}
		lines = append(lines, fmt.Sprintf("%s:%d: %s", d.path, p.line, printable.Replace(p.text, '?')))
	}
	return lines
}

var (
	yamlLine  = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	yamlBlock = regexp.MustCompile(`^did not find expected (?:key|node content|'-'|',')`)
)

// parse returns the file's root value. It reports false if the file is not valid YAML.
func (d *document) parse(text []byte) (value, bool) {
	text, d.legacy = textfile.FromWindows1252(text)
	// No-break spaces come from pasting out of web pages.
	text = bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" "))
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	root := value{doc: d, line: 1}
	for {
		var node yaml.Node
		err := decoder.Decode(&node)
		switch {
		case errors.Is(err, io.EOF):
			return root, true
		case err != nil:
			d.syntaxProblem(err, text)
			return root, false
		case len(node.Content) == 0 || node.Content[0].Tag == "!!null":
		case root.node != nil:
			d.problems = append(d.problems, problem{line: node.Line, text: "a second YAML document starts here; remove the '---'"})
			return root, false
		default:
			root.node = node.Content[0]
		}
	}
}

// symbolValue matches a line up to the start of a value that is not in quotes.
const symbolValue = `^(?:[^#"']|"[^"]*"|'[^']*')*(?:[:-]\s|[,\[{])\s*`

// syntaxCauses are common mistakes for which the YAML parser's error is of little help.
// If the regular expression message matches the error, and line matches a line near
// it, the user gets the hint.
var syntaxCauses = []struct{ message, line, hint string }{
	{"", `^ *\t`, "indent with spaces, not tabs"},
	{"cannot start any token", "^\\s*```", "remove the line with ```, which is not part of the config"},
	{"cannot start any token|directive", symbolValue + "%", `put a value that starts with % in quotes, as in "%"`},
	{"cannot start any token", symbolValue + "[@`]", "put a value that starts with @ or ` in quotes"},
	{"did not find expected", `^[^#]*(?:^|[\s,{\[])(?:\w+://)?\[[[:xdigit:].]*:[^\s\]]*\]:\d|^[^#"']*[{\[][^#"']*://\[`,
		`put an address with brackets in quotes, as in "udp://[::]:4739"`},
	{"control characters", `[\x00-\x08\x0b-\x1f\x7f-\x84\x86-\x9f]`, "remove the invisible character from this line"},
	{"unknown anchor", `^[^#]*[\s\[]\*`, "quote a value that starts with *, or define its &anchor further up"},
	{"escape|hexdecimal", `^[^#]*"[^"]*\\[^"\\]`, `in "double quotes" a backslash is an escape; use 'single quotes'`},
}

// syntaxProblem records the YAML parser's error, with the likely line and a hint.
func (d *document) syntaxProblem(err error, text []byte) {
	p := problem{line: 1, text: err.Error()}
	lastLine := math.MaxInt
	if m := yamlLine.FindStringSubmatch(p.text); m != nil {
		line, _ := strconv.Atoi(m[1]) // It is 0 if the error names no line.
		p.line = max(line, 1)
		p.text = p.text[len(m[0]):]
		switch {
		case yamlBlock.MatchString(p.text): // These errors name the line before the block or the brackets.
			p.line = line + 1
		case line > 0:
			lastLine = line + 1
		}
	}
	hint := "check the indentation here and on the lines around, put a space after each ':' and '-', " +
		"and quote a value that starts with [ or holds ': '"
	lines := bytes.Split(text, []byte("\n"))
	lines = lines[:min(lastLine, len(lines))]
	p.line = min(p.line, len(lines))
	for _, cause := range syntaxCauses {
		if !regexp.MustCompile(cause.message).MatchString(p.text) {
			continue
		}
		if i := slices.IndexFunc(lines[p.line-1:], regexp.MustCompile(cause.line).Match); i >= 0 {
			p.line += i
			hint = cause.hint
			break
		}
	}
	p.text = "not valid YAML (" + p.text + "); " + hint
	d.problems = append(d.problems, p)
}

// resolve makes a path relative to the config file absolute.
func (d *document) resolve(path string) string {
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(d.path), path)
	}
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}
