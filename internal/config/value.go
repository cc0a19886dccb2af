package config

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/tinyipfix/concentrator/internal/util/textfile"
)

// value is what one key or list entry of the file holds. Its node is nil if it is absent.
type value struct {
	doc  *document
	node *yaml.Node
	key  string
	line int
}

// child returns a value below v. It follows aliases, treats null as absent, and counts
// the value towards maxValues.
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
				"with its aliases written out, the file has over %d values; "+
					"give shared settings once, in an entry for a range of addresses", maxValues))
			node = nil
		}
		v.doc.values = min(values, maxValues+1)
	}
	return value{doc: v.doc, node: node, key: key, line: line}
}

func (v value) isSet() bool { return v.node != nil }

func (v value) isMapping() bool { return v.isSet() && v.node.Kind == yaml.MappingNode }

// fail records a problem, unless this key already has one.
func (v value) fail(text string) {
	if v.doc.shouldStop() || v.key != "" && slices.ContainsFunc(v.doc.problems, func(p problem) bool { return p.key == v.key }) {
		return
	}
	v.doc.problems = append(v.doc.problems, problem{v.line, v.key, text})
}

// require records a problem that shows the example, unless the value is set.
func (v value) require(example string) {
	if !v.isSet() {
		v.fail("this is required; add, for example, " + v.key[strings.LastIndexByte(v.key, '.')+1:] + ": " + example)
	}
}

// refuse records a problem if the value is set. It is for keys that would have no effect.
func (v value) refuse(why string) {
	if v.isSet() {
		v.fail(why + "; remove it")
	}
}

// text returns a scalar value. It reports false if the value is absent or invalid.
func (v value) text() (string, bool) {
	switch {
	case !v.isSet():
	case v.node.Kind != yaml.ScalarNode:
		v.fail("write a single value here, not a list or keys; put it in quotes if it starts with [ or {")
	case len(v.node.Value) > maxText:
		v.fail(fmt.Sprintf("this is longer than %d bytes; check for a quote that is not closed", maxText))
	case strings.ContainsRune(v.node.Value, utf8.RuneError):
		v.fail("this has a character from a legacy code page; save the file as UTF-8")
	case strings.IndexAny(v.node.Value, "“”‘’„") == 0:
		v.fail(`this has typographic quotes; use plain " quotes`)
	default:
		if v.doc.legacy && textfile.DependsOnCodePage(v.node.Value) {
			v.warn("the file is not UTF-8, so this is read as Windows-1252; save the file as UTF-8")
		}
		return strings.TrimSpace(v.node.Value), true
	}
	return "", false
}

// items returns the entries of a list. A single value counts as a list of one.
func (v value) items(limit int) []value {
	if !v.isSet() || v.doc.shouldStop() {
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
		if item := v.child(v.key+"["+strconv.Itoa(i)+"]", node.Line, node); item.isSet() {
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
	if !v.isSet() {
		return s
	}
	if !v.isMapping() {
		v.fail("write 'key: value' lines here, with a space after the colon; the keys are " + strings.Join(keys, ", "))
		return s
	}
	for key, node := range pairs(v.node.Content) {
		if v.doc.shouldStop() {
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

// pairs yields the keys and values of a mapping. It rejoins numbers that YAML has split
// at a decimal comma.
func pairs(rest []*yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, node *yaml.Node) bool) {
		for len(rest) >= 2 {
			key, node := rest[0], rest[1]
			rest = rest[2:]
			if len(rest) >= 2 && splitAtComma(node, rest[0], rest[1]) {
				node = &yaml.Node{Kind: yaml.ScalarNode, Value: node.Value + "," + rest[0].Value}
				rest = rest[2:]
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

// get returns the value of a key, which is unset if the section lacks the key.
func (s section) get(key string) value {
	if entry, ok := s.entries[key]; ok {
		return entry
	}
	return s.child(s.path(key), s.line, nil)
}
