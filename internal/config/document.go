package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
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
	problems  []problem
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
	slices.SortStableFunc(d.problems, func(a, b problem) int { return a.line - b.line })
	var errs []error
	for _, p := range d.problems[:min(len(d.problems), maxProblems)] {
		if p.key != "" {
			p.text = p.key + ": " + p.text
		}
		errs = append(errs, fmt.Errorf("%s:%d: %s", d.path, p.line, printable(p.text)))
	}
	return errors.Join(errs...)
}

func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}

var (
	yamlLine  = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	yamlBlock = regexp.MustCompile(`^did not find expected (?:key|node content|'-'|',')`)
)

// parse returns the top of the file, or false if it is not YAML.
func (d *document) parse(text []byte) (value, bool) {
	// A code page is harmless in a comment; value.text refuses it elsewhere.
	// No-break spaces come from pasting out of web pages.
	text = bytes.ReplaceAll(bytes.ToValidUTF8(text, []byte(string(utf8.RuneError))), []byte("\u00a0"), []byte(" "))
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

// syntaxCauses are lines that YAML refuses without saying why.
var syntaxCauses = []struct{ complaint, line, mend string }{
	{"", `^ *\t`, "indent with spaces, not tabs"},
	{"cannot start any token", "^\\s*```", "remove the line with ```, which is not part of the config"},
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

// value is one place in the file. Its node is nil if nothing is written there.
type value struct {
	doc  *document
	node *yaml.Node
	key  string
	line int
}

func (v value) child(key string, line int, node *yaml.Node) value {
	if node != nil && node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	if node != nil && node.Tag == "!!null" {
		node = nil
	}
	if node != nil {
		values := v.doc.values + 1 + min(len(node.Value), maxText)/64
		if values > maxValues {
			value{doc: v.doc, key: key, line: line}.fail(fmt.Sprintf(
				"with its aliases written out, the file has over %d values; give shared settings once, in an entry for a range of addresses", maxValues))
			node = nil
		}
		v.doc.values = min(values, maxValues+1)
	}
	return value{doc: v.doc, node: node, key: key, line: line}
}

func (v value) set() bool { return v.node != nil }

func (v value) isMapping() bool { return v.set() && v.node.Kind == yaml.MappingNode }

// fail records a problem, unless this key already has one.
func (v value) fail(text string) {
	if v.doc.hopeless() || v.key != "" && slices.ContainsFunc(v.doc.problems, func(p problem) bool { return p.key == v.key }) {
		return
	}
	v.doc.problems = append(v.doc.problems, problem{v.line, v.key, text})
}

// need reports whether the value is set, and else asks for one like the example.
func (v value) need(example string) bool {
	if !v.set() {
		v.fail("this is required; add, for example, " + v.key[strings.LastIndexByte(v.key, '.')+1:] + ": " + example)
	}
	return v.set()
}

// refuse objects to a value that has no meaning where it stands.
func (v value) refuse(why string) {
	if v.set() {
		v.fail(why + "; remove it")
	}
}

// text returns a single value, or false if there is none.
func (v value) text() (string, bool) {
	switch {
	case !v.set():
	case v.node.Kind != yaml.ScalarNode:
		v.fail("write a single value here, not a list or keys; put it in quotes if it starts with [ or {")
	case len(v.node.Value) > maxText:
		v.fail(fmt.Sprintf("this is longer than %d bytes; look for a quote that is not closed", maxText))
	case strings.ContainsRune(v.node.Value, utf8.RuneError):
		v.fail("this has a character from a legacy code page; save the file as UTF-8")
	case strings.IndexAny(v.node.Value, "“”‘’„") == 0:
		v.fail(`this has typographic quotes; use plain " quotes`)
	default:
		return strings.TrimSpace(v.node.Value), true
	}
	return "", false
}

// items returns the entries of a list. A single value stands for a list of one.
func (v value) items(limit int) []value {
	if !v.set() || v.doc.hopeless() {
		return nil
	}
	if v.node.Kind != yaml.SequenceNode {
		return []value{v}
	}
	if len(v.node.Content) > limit {
		v.fail(fmt.Sprintf("there are %d entries, and the limit is %d", len(v.node.Content), limit))
		return nil
	}
	var items []value
	for i, node := range v.node.Content {
		if item := v.child(v.key+"["+strconv.Itoa(i)+"]", node.Line, node); item.set() {
			items = append(items, item)
		} else {
			item.fail("this entry is empty; fill it in or remove the '-'")
		}
	}
	return items
}

// section is a mapping whose keys are known.
type section struct {
	value
	entries map[string]value
}

// section reads a mapping that may have the given keys, in any letter case.
func (v value) section(keys ...string) section {
	s := section{value: v, entries: map[string]value{}}
	if !v.set() {
		return s
	}
	if !v.isMapping() {
		v.fail("write 'key: value' lines here, with a space after the colon; the keys are " + strings.Join(keys, ", "))
		return s
	}
	for key, node := range pairs(v.node.Content) {
		if v.doc.hopeless() {
			break
		}
		written := key.Value[:min(len(key.Value), maxKey)]
		name := normalise(written)
		entry := v.child(s.path(written), key.Line, node)
		switch first, twice := s.entries[name]; {
		case twice:
			entry.fail(fmt.Sprintf("this key is already on line %d; keep one", first.line))
		case slices.Contains(keys, name):
			s.entries[name] = entry
		case name == "<<":
			entry.fail("merge keys are not supported; write the keys out")
		default:
			entry.fail("unknown key; " + suggest(name, keys))
		}
	}
	return s
}

// pairs walks the keys and values of a mapping.
func pairs(rest []*yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, node *yaml.Node) bool) {
		for len(rest) >= 2 {
			key, node := rest[0], rest[1]
			if rest = rest[2:]; len(rest) >= 2 && splitAtComma(node, rest[0], rest[1]) {
				node, rest = &yaml.Node{Kind: yaml.ScalarNode, Value: node.Value + "," + rest[0].Value}, rest[2:]
			}
			if !yield(key, node) {
				return
			}
		}
	}
}

// splitAtComma reports whether a value and the next key are the halves of a number
// with a decimal comma, which YAML takes apart in {scale: 0,01}.
func splitAtComma(left, key, right *yaml.Node) bool {
	const digits = "0123456789"
	return left.Kind == yaml.ScalarNode && left.Style == 0 && right.Tag == "!!null" && right.Value == "" &&
		key.Line == left.Line && key.Column == left.Column+utf8.RuneCountInString(left.Value)+1 &&
		strings.TrimRight(left.Value, digits) != left.Value && strings.IndexAny(key.Value, digits) == 0
}

func (s section) path(key string) string { return strings.TrimPrefix(s.key+"."+key, ".") }

func (s section) get(key string) value {
	if entry, ok := s.entries[key]; ok {
		return entry
	}
	return s.child(s.path(key), s.line, nil)
}

var separators = strings.NewReplacer("-", "_", " ", "_")

func normalise(word string) string {
	return separators.Replace(strings.ToLower(strings.TrimSpace(word)))
}

// suggest names the nearest choice if there is one, and else lists them.
func suggest(word string, choices []string) string {
	if len(choices) == 0 {
		return "there is nothing to choose from"
	}
	word = normalise(word[:min(len(word), maxKey)])
	nearest := slices.MinFunc(choices, func(a, b string) int {
		return cmp.Or(distance(word, normalise(a))-distance(word, normalise(b)), strings.Compare(a, b))
	})
	if distance(word, normalise(nearest)) <= min(max(2, len(nearest)/2), len(nearest)-1) || len(choices) > 30 {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	return "choose from " + strings.Join(choices, ", ")
}

// distance is Levenshtein's.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			change := diagonal
			if a[i] != b[j] {
				change++
			}
			diagonal, row[j+1] = row[j+1], min(change, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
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
