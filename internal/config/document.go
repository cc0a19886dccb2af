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
	// maxValues bounds the work of reading, which aliases multiply.
	maxValues = 1000000
	// maxText is the longest value, which is a path.
	maxText = 4096
	// maxKey is how much of a key or a word is compared and shown.
	maxKey = 64
)

// document is a config file being read. Reading goes on after a problem, so that
// one run of check shows them all.
type document struct {
	path string
	// skipFiles leaves key files unread.
	skipFiles bool
	// legacy says that the file is not UTF-8.
	legacy             bool
	problems, warnings []problem
	// values counts what has been read, a long text as several.
	values int
}

// hopeless reports whether reading on would show the user nothing more.
func (d *document) hopeless() bool { return d.values > maxValues || len(d.problems) > 10*maxProblems }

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

// lines returns the first problems as they are shown, in the order of the file.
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

// parse returns the top of the file, or false if it is not YAML.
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

// syntaxCauses are lines that YAML refuses without saying why.
var syntaxCauses = []struct{ complaint, line, mend string }{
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

func (d *document) syntaxProblem(err error, text []byte) {
	p, lastLine := problem{line: 1, text: err.Error()}, math.MaxInt
	if m := yamlLine.FindStringSubmatch(p.text); m != nil {
		line, _ := strconv.Atoi(m[1]) // It may be absent.
		p.line, p.text = max(line, 1), p.text[len(m[0]):]
		switch {
		case yamlBlock.MatchString(p.text): // It names the line before the block or the brackets.
			p.line = line + 1
		case line > 0:
			lastLine = line + 1
		}
	}
	mend := "check the indentation here and on the lines around, put a space after each ':' and '-', and quote a value that starts with [ or holds ': '"
	lines := bytes.Split(text, []byte("\n"))
	lines = lines[:min(lastLine, len(lines))]
	p.line = min(p.line, len(lines))
	for _, cause := range syntaxCauses {
		if !regexp.MustCompile(cause.complaint).MatchString(p.text) {
			continue
		}
		if i := slices.IndexFunc(lines[p.line-1:], regexp.MustCompile(cause.line).Match); i >= 0 {
			p.line, mend = p.line+i, cause.mend
			break
		}
	}
	p.text = "not valid YAML (" + p.text + "); " + mend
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
