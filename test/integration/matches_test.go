//go:build linux

package integration

import (
	"strings"
	"testing"
)

// subjectsOf returns what stands before the colon of each line.
func subjectsOf(lines []string) (subjects []string) {
	for _, line := range lines {
		subject, _, _ := strings.Cut(line, ":")
		subjects = append(subjects, subject)
	}
	return subjects
}

func TestAFieldThatNoReadingHasIsAProblem(t *testing.T) {
	t.Parallel()
	const config = onLoopback + quickBuffer + `aggregate: [{fields: [temperature], window: 1h}]
rules: [{name: plausible, range: {temperature: [-40, 125]}}]
`
	n, m := startNode(t, config), newMeter(t)
	n.expectInTable("All is well")

	m.send(n, templateMessage(128, temperatureField), dataMessage(128, 0, be16(2150)))
	equalLists(t, "problems", subjectsOf(n.matchStatus().Problems), []string{"rule plausible", "aggregate 1"})
	n.expectInTable("AGGREGATE FIELDS MATCHED UNMERGED 1 temperature 0 0", "no reading has had the field temperature", "'elements'")

	n.reloadTo(config + climateElements)
	m.send(n, dataMessage(128, 1, be16(2160)))
	n.expectInTable("1 temperature 1 0", "All is well")

	// A field that was seen is missed again once the config no longer names it.
	n.reloadTo(config)
	m.send(n, dataMessage(128, 2, be16(2170)))
	equal(t, "problems without the elements", len(n.matchStatus().Problems), 2)
}

func TestWhatHasMatchedNothingIsOnlyAHint(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+climateElements+`aggregate:
- {fields: [temperature], window: 1h}
- {fields: [temperature], window: 1h, meters: [boiler]}
rules: [{name: fire, match: {field: temperature, above: 60}, urgent: true}, {deadband: {temperature: 0}}]`)
	equal(t, "hints before any reading", len(n.matchStatus().Hints), 0)
	newMeter(t).send(n, templateMessage(128, temperatureField), dataMessage(128, 0, be16(2150)))
	equalLists(t, "hints", subjectsOf(n.matchStatus().Hints), []string{"rule fire", "aggregate 2"})
	n.awaitAccepted(1)
	n.expectInTable("HINTS rule fire:", "All is well", "0 made of 1 reading,")

	// After a restart another meter is heard first, and the field is still known.
	n.stop()
	n.start()
	newMeter(t).sendNumbered(n, 1)
	n.expectInTable("All is well")
}
