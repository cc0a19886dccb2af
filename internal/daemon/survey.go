package daemon

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/internal/ingest/collect"
	"github.com/tinyipfix/concentrator/internal/status/admin"
	"github.com/tinyipfix/concentrator/internal/util/order"
)

// Survey counts the meters that were heard or announced, and describes a few.
func (n *Node) Survey(search admin.Search) admin.Survey {
	all, text := n.glance(nil), strings.ToLower(search.Text)
	survey := admin.Survey{Total: len(all), Places: []admin.Place{}, Meters: []admin.Meter{}}
	places := map[string]int{}
	var shown []glimpse
	for _, g := range all {
		i, ok := places[g.node]
		if !ok {
			i, places[g.node] = len(survey.Places), len(survey.Places)
			survey.Places = append(survey.Places, admin.Place{Node: g.node})
		}
		place := &survey.Places[i]
		if place.Via == "" && g.via.IsValid() {
			place.Via = g.via.String()
		}
		if place.Meters++; g.silent {
			place.Silent++
			survey.Silent++
		}
		if (g.silent || !search.Silent) && (text == "" || g.node == search.Text ||
			strings.Contains(strings.ToLower(g.name), text) || strings.Contains(strconv.FormatUint(uint64(g.id), 10), text)) {
			if survey.Found++; len(shown) < search.Limit {
				shown = append(shown, g)
			}
		}
	}
	order.Sort(survey.Places, func(a, b admin.Place) int { return cmp.Or(b.Meters-a.Meters, strings.Compare(a.Node, b.Node)) })
	survey.Places = survey.Places[:min(len(survey.Places), admin.MaxPlaces)]
	for _, m := range n.describe(shown, n.describeSender) {
		survey.Meters = append(survey.Meters, m.Meter)
	}
	return survey
}

func (n *Node) describeSender(m *listed) (k collect.Known, ok bool) {
	n.ring.Stage(func(b *buffer.Batch) { k, ok = n.collector.Describe(b, m.sender) })
	return k, ok
}
