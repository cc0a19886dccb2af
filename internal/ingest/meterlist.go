package ingest

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/format/jsonl"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/ingest/meters"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/reading"
)

// Three parts each know something about a meter: the collector has its dialect and
// sequence numbers, the activity tracker its last reading, and the directory its name.
// This file joins them into a meters.Meter.

// metersPerLock is how many meters are looked up in one hold of the stage lock, during
// which the listeners wait.
const metersPerLock = 256

// meterRow holds just what is needed to sort, count and search a meter. It is much
// smaller than a meters.Meter, which is built only for the meters that are shown.
type meterRow struct {
	id         reading.MeterID
	name, node string
	// via is the address of the child that relays the meter, if any.
	via    netip.Addr
	silent bool
}

// Meters returns every meter that was heard, was announced or has templates, sorted by name and ID.
func (p *Pipeline) Meters() []meters.Meter {
	var senders []collect.Sender
	p.cfg.Ring.Stage(func(*buffer.Batch) { senders = p.collector.Senders() })
	var ids []reading.MeterID
	senderOf := map[reading.MeterID]collect.Sender{}
	for chunk := range slices.Chunk(senders, metersPerLock) {
		p.cfg.Ring.Stage(func(b *buffer.Batch) {
			for _, sender := range chunk {
				if known, ok := p.collector.Describe(b, sender); ok && !known.OwnIDs {
					senderOf[known.ID] = sender
					ids = append(ids, known.ID)
				}
			}
		})
	}
	return p.describe(p.meterRows(ids), senderOf)
}

// SearchMeters counts the meters that were heard or announced, and describes the first that match.
func (p *Pipeline) SearchMeters(search meters.Search) meters.SearchResult {
	rows := p.meterRows(nil)
	text := strings.ToLower(search.Text)
	result := meters.SearchResult{Total: len(rows), Nodes: []meters.NodeCount{}}
	nodeIndex := map[string]int{}
	var shown []meterRow
	for _, row := range rows {
		i, ok := nodeIndex[row.node]
		if !ok {
			i = len(result.Nodes)
			nodeIndex[row.node] = i
			result.Nodes = append(result.Nodes, meters.NodeCount{Node: row.node})
		}
		node := &result.Nodes[i]
		if node.Via == "" && row.via.IsValid() {
			node.Via = row.via.String()
		}
		node.Meters++
		if row.silent {
			node.Silent++
			result.Silent++
		}
		if (row.silent || !search.Silent) && (text == "" || row.node == search.Text || row.contains(text)) {
			result.Found++
			if len(shown) < search.Limit {
				shown = append(shown, row)
			}
		}
	}
	order.Sort(result.Nodes, func(a, b meters.NodeCount) int { return cmp.Or(b.Meters-a.Meters, strings.Compare(a.Node, b.Node)) })
	result.Nodes = result.Nodes[:min(len(result.Nodes), meters.MaxNodeCounts)]
	result.Meters = p.describe(shown, nil)
	return result
}

// contains reports whether the name or the ID contains a lower-case text.
func (r meterRow) contains(text string) bool {
	return strings.Contains(strings.ToLower(r.name), text) || strings.Contains(strconv.FormatUint(uint64(r.id), 10), text)
}

// meterRows returns the given meters and all that were heard or announced, sorted by name and ID.
func (p *Pipeline) meterRows(ids []reading.MeterID) []meterRow {
	p.cfg.Ring.Stage(func(*buffer.Batch) { ids = append(ids, p.activity.IDs()...) })
	ids = append(ids, p.directory.IDs()...)
	slices.Sort(ids)
	ids = slices.Compact(ids)
	now := time.Now()
	rows := make([]meterRow, 0, len(ids))
	for chunk := range slices.Chunk(ids, metersPerLock) {
		p.cfg.Ring.Stage(func(*buffer.Batch) {
			for _, id := range chunk {
				announced := p.directory.Lookup(id)
				row := meterRow{id: id, name: announced.Name, node: announced.Node}
				switch recent := p.activity.Peek(id); {
				case recent == nil && p.isGroup(id):
					continue
				case recent == nil:
					row.silent = now.Sub(p.started) > meters.UnknownGap
				case recent.Relayed:
					row.via = recent.Sender.Addr.Addr()
					row.silent = recent.Silent(now)
				default:
					row.node = p.node
					row.silent = recent.Silent(now)
				}
				rows = append(rows, row)
			}
		})
	}
	order.Sort(rows, func(a, b meterRow) int {
		// Meters without a name come last.
		return cmp.Or(strings.Compare(cmp.Or(a.name, "\xff"), cmp.Or(b.name, "\xff")), cmp.Compare(a.id, b.id))
	})
	return rows
}

// describe returns the details of each row. senderOf has the senders of meters that have
// not been heard since the node started, and may be nil.
func (p *Pipeline) describe(rows []meterRow, senderOf map[reading.MeterID]collect.Sender) []meters.Meter {
	var options jsonl.Options
	p.cfg.Ring.Stage(func(*buffer.Batch) {
		options = jsonl.Options{Catalogue: p.settings.Catalogue, Enterprise: p.settings.Enterprise}
	})
	encoder := jsonl.NewEncoder(options)
	now := time.Now()
	list := make([]meters.Meter, len(rows))
	for i, row := range rows {
		m := &list[i]
		*m = meters.Meter{ID: row.id, Name: row.name, Node: row.node, Silent: row.silent}
		m.Address = meters.Address(p.directory.Lookup(row.id).Addr)
		var recent *meters.Recent
		var known collect.SenderInfo
		var isKnown bool
		p.cfg.Ring.Stage(func(b *buffer.Batch) {
			recent = p.activity.Peek(row.id).Clone()
			if recent == nil {
				m.Sender = senderOf[row.id]
			} else if !recent.Relayed {
				m.Sender = recent.Sender
			}
			known, isKnown = p.collector.Describe(b, m.Sender)
		})
		if recent != nil {
			m.SetActivity(recent, now, encoder, options.Catalogue)
		}
		if isKnown {
			m.SetSender(p.node, known)
		}
	}
	return list
}

// Forget removes the one meter that has the given ID, name or address.
func (p *Pipeline) Forget(text string) (meters.Meter, error) {
	found := slices.DeleteFunc(p.Meters(), func(m meters.Meter) bool {
		return text == "" || text != m.Name && text != m.Address && text != strconv.FormatUint(uint64(m.ID), 10)
	})
	if len(found) > 1 {
		return meters.Meter{}, fmt.Errorf("%d meters match %q; give the ID of one", len(found), text)
	}
	var m meters.Meter
	if len(found) == 1 {
		m = found[0]
	} else {
		m.Sender, _ = collect.ParseSender(text) // A sender whose readings have their own IDs is not listed.
		m.Address = text
	}
	hadTemplates := false
	p.cfg.Ring.Stage(func(b *buffer.Batch) {
		hadTemplates = p.collector.Forget(b, m.Sender)
		if len(found) == 1 {
			p.activity.Forget(m.ID)
			p.directory.Forget(b, m.ID)
		}
		b.Hurry()
	})
	if len(found) == 0 && !hadTemplates {
		return meters.Meter{}, fmt.Errorf("no meter has the ID, name or address %q; 'concentrator meters' lists them", text)
	}
	p.cfg.Log.Info().Str("meter", text).Msg("forgot a meter")
	return m, nil
}
