//go:build linux

package integration

import (
	"slices"
	"testing"
)

func TestSequenceNumbersTellLossReorderingAndRebootApart(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		sequence []int
		want     loss
	}{
		"start in the middle": {span(100, 120), loss{}},
		"wrap":                {span(240, 280), loss{}},
		"skip":                {slices.Concat(span(10, 20), span(23, 30)), loss{Missing: 3}},
		"skip over the wrap":  {slices.Concat(span(240, 254), span(259, 270)), loss{Missing: 5}},
		"swap":                {slices.Concat(span(10, 20), []int{21, 20}, span(22, 30)), loss{Reordered: 1}},
		"reboot":              {slices.Concat(span(90, 100), span(0, 10)), loss{Reboots: 1}},
		"all of them": {
			slices.Concat(span(240, 270), span(272, 280), []int{281, 280}, span(282, 320), span(0, 10)),
			loss{Missing: 2, Reordered: 1, Reboots: 1},
		},
		"always the same number": {slices.Repeat([]int{1}, 20), loss{}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			messages := [][]byte{{0x04, 11, byte(c.sequence[0]), 2, 8, 128, 1, 0, 1, 0, 1}}
			for i, number := range c.sequence {
				messages = append(messages, []byte{0x08, 6, byte(number), 128, 3, byte(i)})
			}
			n := startNode(t, onLoopback+quickBuffer)
			newMeter(t).send(n, messages...)
			equal(t, "sequence", n.awaitAccepted(len(c.sequence)).Sequence, c.want)
		})
	}
}

func TestOnlyIdenticalDatagramsOfOneMeterAreDuplicates(t *testing.T) {
	t.Parallel()
	a, b, exempt := newMeter(t), newMeter(t), newMeter(t)
	n := startNode(t, onLoopback+quickBuffer+toJSONFile+"meters: [{address: '%s', duplicate_window: 0s}]", exempt)
	five, six := dataMessage(128, 1, be16(0, 5)), dataMessage(128, 1, be16(0, 6))
	a.send(n, numberTemplate, five, six, five, six)
	b.send(n, numberTemplate, five)
	exempt.send(n, numberTemplate, six, six)
	n.awaitDrained(5)
	n.expectDropped(reasons{"duplicate": 2})
	equalLists(t, "readings", lineNumbers(t, n.lines(jsonFile, 5)), []int{5, 6, 5, 6, 6})
}
