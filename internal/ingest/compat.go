package ingest

import (
	"errors"

	"github.com/tinyipfix/concentrator/buffer"
	"github.com/tinyipfix/concentrator/reading"
)

// Only buffer/budget_test.go uses this file and the fields Config.Directory and
// Config.Checkpoint. Delete them when it calls Load, Apply and AddFromSensor.

// Intake is another name for Pipeline.
type Intake = Pipeline

// Configure does the work of Load and Apply for a caller that holds the stage lock.
func (p *Pipeline) Configure(b *buffer.Batch, s Settings) error {
	p.activity.Configure(s.Catalogue, 1)
	return errors.Join(p.load(b, LoadOptions{}), p.configure(b, s))
}

// TakeOwn is another name for AddFromSensor.
func (p *Pipeline) TakeOwn(meter reading.MeterID, layout *reading.Layout, value []byte) {
	p.AddFromSensor(meter, layout, value)
}
