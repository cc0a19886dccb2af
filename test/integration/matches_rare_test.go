//go:build linux

package integration

import "testing"

func TestADefinedFieldThatHasNotComeYetIsOnlyAHint(t *testing.T) {
	t.Parallel()
	n := startNode(t, onLoopback+quickBuffer+energyElements+energyIncrease+
		"rules: [{name: leak, match: {field: 32473/120, above: 0}, urgent: true}]")
	newMeter(t).send(n, templateMessage(128, temperatureField), dataMessage(128, 0, be16(2150)))
	n.awaitAccepted(1)
	equalLists(t, "hints", subjectsOf(n.matchStatus().Hints), []string{"rule leak", "aggregate 1"})
	n.expectInTable("no reading has had the field energy", "All is well")
}
