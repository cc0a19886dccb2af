package ingest

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/records"
	"github.com/tinyipfix/concentrator/internal/util/layoutcache"
	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

// fieldTable maps a field's name to an example of a record that had it: the length of the
// layout (2 bytes), the layout, and for a summary its value. Examples survive a restart, so
// that a meter that seldom sends causes no false warning. They are checked again under each
// new config.
const fieldTable buffer.Table = 'x'

// fieldTracker finds the fields that the rules and windows name and that no
// reading has ever had.
type fieldTracker struct {
	enterprise reading.Enterprise
	catalogue  *reading.Catalogue
	unseen     map[string]bool
	// checked says for each layout whether the fields of a raw reading in it have been noted.
	checked *layoutcache.Cache[*bool]
	// anyRaw and anySummary say which kinds of reading have arrived under these settings.
	anyRaw, anySummary bool

	summary records.Summary
	columns []reading.Column
}

func newFieldTracker(s Settings) *fieldTracker {
	t := &fieldTracker{
		enterprise: s.Enterprise, catalogue: s.Catalogue, unseen: map[string]bool{},
		checked: layoutcache.New(func(*reading.Layout) *bool { return new(bool) }),
	}
	var names []string
	for _, rule := range s.Rules {
		names = append(names, ruleFields(rule)...)
	}
	for _, spec := range s.Specs {
		names = append(names, spec.Fields...)
	}
	for _, name := range names {
		t.unseen[name] = true
	}
	return t
}

// ruleFields returns every field that a rule names.
func ruleFields(rule policy.Rule) []string {
	var names []string
	if rule.Match.Field != "" {
		names = append(names, rule.Match.Field)
	}
	for _, limits := range rule.Ranges {
		names = append(names, limits.Field)
	}
	for _, band := range rule.Deadband {
		names = append(names, band.Field)
	}
	return append(names, rule.DropFields...)
}

// load reads the stored examples, and deletes those that no longer apply.
func (t *fieldTracker) load(b *buffer.Batch) error {
	var stale []string
	err := b.Each(fieldTable, func(key, example []byte) {
		name := string(key)
		if t.unseen[name] && t.exampleHas(example, name) {
			delete(t.unseen, name)
		} else {
			stale = append(stale, name)
		}
	})
	for _, name := range stale {
		b.Delete(fieldTable, []byte(name))
	}
	return err
}

func (t *fieldTracker) exampleHas(example []byte, name string) bool {
	if len(example) < 2 {
		return false
	}
	end := 2 + int(binary.BigEndian.Uint16(example))
	if end > len(example) {
		return false
	}
	layout, err := reading.ParseLayout(example[2:end])
	value := example[end:]
	if err != nil || len(value) > 0 && len(value) != layout.Size() {
		return false
	}
	return hasField(t.columnsOf(reading.Reading{Layout: layout, Value: value}, len(value) > 0), name)
}

// observe notes the fields of a raw reading or of a child's summary.
func (t *fieldTracker) observe(b *buffer.Batch, r reading.Reading, isSummary bool) {
	t.anyRaw = t.anyRaw || !isSummary
	t.anySummary = t.anySummary || isSummary
	if len(t.unseen) == 0 {
		return
	}
	if !isSummary {
		checked := t.checked.Get(r.Layout)
		if *checked {
			return
		}
		*checked = true
	}
	columns := t.columnsOf(r, isSummary)
	for name := range t.unseen {
		if !hasField(columns, name) {
			continue
		}
		delete(t.unseen, name)
		layout := r.Layout.Encoding()
		example := append(binary.BigEndian.AppendUint16(nil, uint16(len(layout))), layout...)
		if isSummary {
			example = append(example, r.Value...)
		}
		b.Put(fieldTable, []byte(name), example)
	}
}

func (t *fieldTracker) columnsOf(r reading.Reading, isSummary bool) []reading.Column {
	if !isSummary {
		return t.catalogue.Columns(r.Layout)
	}
	if !t.summary.Parse(t.enterprise, r) {
		return nil
	}
	t.columns = t.summary.Columns(t.columns[:0], t.catalogue)
	return t.columns
}

func hasField(columns []reading.Column, name string) bool {
	isKey := strings.Contains(name, "/")
	return slices.ContainsFunc(columns, func(c reading.Column) bool {
		return c.Name == name || isKey && c.Element.Key.String() == name
	})
}

// missing returns those of the names that no reading has had, each once.
func (t *fieldTracker) missing(names []string) []string {
	var missing []string
	for _, name := range names {
		if t.unseen[name] && !slices.Contains(missing, name) {
			missing = append(missing, name)
		}
	}
	return missing
}

// undefined returns those of the names that are neither a key nor an element's own
// name. A defined field may belong to a meter that seldom sends.
func (t *fieldTracker) undefined(names []string) []string {
	var undefined []string
	for _, name := range names {
		_, defined := t.catalogue.Named(name)
		if !defined && !strings.Contains(name, "/") {
			undefined = append(undefined, name)
		}
	}
	return undefined
}
