package daemon

import (
	"cmp"
	"encoding/json"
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
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/internal/util/order"
	"github.com/tinyipfix/concentrator/reading"
)

// listStep is how many meters are looked up while the listeners wait.
const listStep = 256

// listed is a meter with what Forget needs.
type listed struct {
	admin.Meter
	sender collect.Sender
}

// Meters returns every meter that was heard, announced or has templates, by name
// and ID.
func (n *Node) Meters() []admin.Meter {
	all := n.list()
	list := make([]admin.Meter, len(all))
	for i, m := range all {
		list[i] = m.Meter
	}
	return list
}

func (n *Node) list() []listed {
	var ids []reading.MeterID
	var senders []collect.Sender
	n.ring.Stage(func(*buffer.Batch) { senders = n.collector.Senders() })
	known, byID := map[collect.Sender]collect.Known{}, map[reading.MeterID]collect.Sender{}
	for some := range slices.Chunk(senders, listStep) {
		n.ring.Stage(func(b *buffer.Batch) {
			for _, sender := range some {
				if k, ok := n.collector.Describe(b, sender); ok {
					if known[sender] = k; !k.OwnIDs {
						byID[k.ID], ids = sender, append(ids, k.ID)
					}
				}
			}
		})
	}
	return n.describe(n.glance(ids), func(m *listed) (collect.Known, bool) {
		if m.LastSeen == nil {
			m.sender = byID[m.ID]
		}
		k, ok := known[m.sender]
		return k, ok
	})
}

// glimpse is the little that every meter is sorted, counted and searched by.
type glimpse struct {
	id         reading.MeterID
	name, node string
	// via is the address of the child that it comes through, if any.
	via    netip.Addr
	silent bool
}

// glance returns the given meters and all that were heard or announced, by name
// and ID.
func (n *Node) glance(ids []reading.MeterID) []glimpse {
	n.ring.Stage(func(*buffer.Batch) { ids = append(ids, n.watch.activity.IDs()...) })
	ids = append(ids, n.directory.IDs()...)
	slices.Sort(ids)
	ids = slices.Compact(ids)
	s, now := n.setup.Load(), time.Now()
	all := make([]glimpse, 0, len(ids))
	for some := range slices.Chunk(ids, listStep) {
		n.ring.Stage(func(*buffer.Batch) {
			for _, id := range some {
				announced := n.directory.Lookup(id)
				g := glimpse{id: id, name: announced.Name, node: announced.Node, silent: now.Sub(n.started) > meters.UnknownGap}
				via, silent, heard := n.watch.activity.Glance(id, now)
				switch {
				case heard && via.Relayed:
					g.via, g.silent = via.Sender.Addr.Addr(), silent
				case heard:
					g.node, g.silent = n.name, silent
				case s.naming.isGroup(id):
					continue
				}
				all = append(all, g)
			}
		})
	}
	order.Sort(all, func(a, b glimpse) int {
		return cmp.Or(strings.Compare(cmp.Or(a.name, "\xff"), cmp.Or(b.name, "\xff")), cmp.Compare(a.id, b.id))
	})
	return all
}

// describe adds the details. sender finds what the collector knows of a meter.
func (n *Node) describe(some []glimpse, sender func(*listed) (collect.Known, bool)) []listed {
	cfg, now := n.setup.Load().cfg, time.Now()
	encoder := jsonl.NewEncoder(jsonl.Options{Catalogue: cfg.Catalogue, Enterprise: cfg.Node.Enterprise})
	list := make([]listed, len(some))
	for i, g := range some {
		m := &list[i]
		m.Meter = admin.Meter{ID: g.id, Name: g.name, Node: g.node, Address: meters.Address(n.directory.Lookup(g.id).Addr), Silent: g.silent}
		var recent meters.Recent
		var heard bool
		n.ring.Stage(func(*buffer.Batch) { recent, heard = n.watch.activity.Get(g.id) })
		if heard {
			m.describe(&recent, now, encoder, cfg.Catalogue)
		}
		if k, ok := sender(m); ok {
			m.Node, m.Address, m.Dialect, m.Sequence = n.name, k.Sender.String(), k.Dialect.String(), k.Loss
			if k.OwnIDs {
				m.sender = collect.Sender{} // It serves other meters too.
			}
		}
	}
	return list
}

func (m *listed) describe(recent *meters.Recent, now time.Time, encoder *jsonl.Encoder, catalogue *reading.Catalogue) {
	m.Readings, m.Silent, m.LastSeen = recent.Readings, recent.Silent(now), new(int64(now.Sub(recent.At).Seconds()))
	if m.sender = recent.Sender; recent.Relayed {
		m.Via, m.sender = recent.Sender.String(), collect.Sender{}
	}
	var line struct{ Values json.RawMessage }
	if json.Unmarshal(encoder.Append(nil, recent.Last), &line) == nil {
		m.Values = line.Values
	}
	m.Units = map[string]string{}
	for _, c := range catalogue.Columns(recent.Last.Layout) {
		if c.Element.Unit != "" {
			m.Units[c.Name] = c.Element.Unit
		}
	}
	column, trend := recent.Trend()
	m.TrendOf, m.Trend = column.Name, trend
}

// Forget removes the one meter that has the given ID, name or address.
func (n *Node) Forget(text string) (admin.Meter, error) {
	found := slices.DeleteFunc(n.list(), func(m listed) bool {
		return text == "" || text != m.Name && text != m.Address && text != strconv.FormatUint(uint64(m.ID), 10)
	})
	if len(found) > 1 {
		return admin.Meter{}, fmt.Errorf("%d meters match %q; give the ID of one", len(found), text)
	}
	var m listed
	if len(found) == 1 {
		m = found[0]
	} else {
		m.sender, _ = collect.ParseSender(text) // A sender whose readings have their own IDs is not listed.
		m.Address = text
	}
	hadTemplates := false
	n.ring.Stage(func(b *buffer.Batch) {
		if hadTemplates = n.collector.Forget(b, m.sender); len(found) == 1 {
			n.watch.activity.Forget(m.ID)
			n.directory.Forget(b, m.ID)
		}
		b.Hurry()
	})
	if len(found) == 0 && !hadTemplates {
		return admin.Meter{}, fmt.Errorf("no meter has the ID, name or address %q; 'concentrator meters' lists them", text)
	}
	n.log.Info().Str("meter", text).Msg("forgot a meter")
	return m.Meter, nil
}
