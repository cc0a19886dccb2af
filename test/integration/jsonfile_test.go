//go:build linux

package integration

import (
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"
)

func TestJSONFileFollowsRotation(t *testing.T) {
	t.Parallel()
	for name, rotate := range map[string]func(n *node){
		"rename": func(n *node) { must(n.t, os.Rename(n.path(jsonFile), n.path("old"))) },
		"rename and create": func(n *node) {
			must(n.t, os.Rename(n.path(jsonFile), n.path("old")))
			n.write(jsonFile, "")
		},
		"copy and truncate": func(n *node) {
			n.write("old", n.read(jsonFile))
			must(n.t, os.Truncate(n.path(jsonFile), 0))
		},
		"rename while stopped": func(n *node) {
			n.stop()
			must(n.t, os.Rename(n.path(jsonFile), n.path("old")))
			n.start()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMeter(t)
			n := startNode(t, onLoopback+quickBuffer+toJSONFile)
			m.sendNumbered(n, 100)
			n.awaitDrained(100)
			rotate(n)
			m.sendNumbered(n, 200)
			n.lines(jsonFile, 200)
			n.kill()
			n.start()
			n.awaitDrained(0)
			equalLists(t, "old file", lineNumbers(t, n.lines("old", 100)), span(0, 100))
			equalLists(t, "new file", lineNumbers(t, n.lines(jsonFile, 200)), span(100, 300))
		})
	}
}

// With a long commit interval the file is far ahead of the stored cursor.
func TestKillAfterRotationRepeatsNoLine(t *testing.T) {
	t.Parallel()
	m := newMeter(t)
	n := startNode(t, onLoopback+"buffer: {path: buffer.db, commit_interval: 1h}\n"+toJSONFile)
	m.sendNumbered(n, 100)
	n.awaitDrained(100)
	must(t, os.Rename(n.path(jsonFile), n.path("old")))
	m.sendNumbered(n, 200)
	n.awaitDrained(300)
	n.kill()
	n.start()
	n.awaitDrained(0)
	equalLists(t, "new file", lineNumbers(t, n.lines(jsonFile, 200)), span(100, 300))
}

func TestKillsRepeatNoLineInAJSONFileAndLoseNoCommittedOne(t *testing.T) {
	t.Parallel()
	for _, interval := range []string{"5ms", "1h"} {
		t.Run("commit_interval "+interval, func(t *testing.T) {
			t.Parallel()
			const kills, step = 10, 2000
			m := newMeter(t)
			n := startNode(t, onLoopback+"buffer: {path: buffer.db, commit_interval: %s}\n"+toJSONFile, interval)
			random := rand.New(rand.NewPCG(1, 2))
			var committed []int
			for range kills {
				m.sendNumbered(n, step)
				n.awaitAccepted(step)
				committed = append(committed, span(m.next-step, m.next)...)
				// The kill finds these unread, uncommitted or half written.
				for _, message := range m.numbered(step, 250) {
					m.write(n, message)
				}
				time.Sleep(time.Duration(random.IntN(20_000)) * time.Microsecond)
				n.kill()
				n.start()
			}
			n.awaitDrained(0)
			got := lineNumbers(t, n.lines(jsonFile, len(committed)))
			equalLists(t, "lines, against each once and in order", got, distinct(got))
			for _, number := range committed {
				if _, found := slices.BinarySearch(got, number); !found {
					t.Fatalf("committed reading %d is missing", number)
				}
			}
			t.Logf("%d kills: %d lines, of %d readings sent and %d known to be committed", kills, len(got), m.next, len(committed))
		})
	}
}
