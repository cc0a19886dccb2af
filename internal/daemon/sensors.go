package daemon

import (
	"context"
	"reflect"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/local/gpsd"
	"github.com/tinyipfix/concentrator/internal/local/sensor"
	"github.com/tinyipfix/concentrator/internal/util/task"
	"github.com/tinyipfix/concentrator/reading"
)

// measuring is the node's own sensors and locations. A nil one has none.
type measuring struct {
	settings measuringSettings
	sensors  []*sensor.Sensor
	trackers []*gpsd.Tracker
	jobs     []func(context.Context)
	tasks    task.Group
}

type measuringSettings struct {
	self       reading.MeterID
	enterprise reading.Enterprise
	sensors    []sensor.Config
	places     []place
}

func (s *setup) measuringSettings() measuringSettings {
	return measuringSettings{s.naming.self, s.cfg.Node.Enterprise, s.cfg.Sensors, s.naming.places}
}

func (m *measuring) serves(s *setup) bool {
	return m != nil && reflect.DeepEqual(m.settings, s.measuringSettings())
}

func (n *Node) newMeasuring(s *setup) (*measuring, error) {
	m := &measuring{settings: s.measuringSettings()}
	take := func(layout *reading.Layout, value []byte) { n.pipeline.AddFromSensor(m.settings.self, layout, value) }
	for _, c := range m.settings.sensors {
		source, err := sensor.New(c, sensor.Env{Log: n.log, Enterprise: m.settings.enterprise, Health: n.reporter.Health})
		if err != nil {
			return nil, err
		}
		m.sensors = append(m.sensors, source)
		m.jobs = append(m.jobs, func(ctx context.Context) { source.Run(ctx, take) })
	}
	for _, p := range m.settings.places {
		tracker := gpsd.NewTracker(p.Config, n.log)
		emit := func(place location.Place, moved bool) { n.pipeline.Locate(p.meter, place, moved) }
		m.trackers = append(m.trackers, tracker)
		m.jobs = append(m.jobs, func(ctx context.Context) { tracker.Run(ctx, emit) })
	}
	return m, nil
}

func (m *measuring) launch() { m.tasks.Start(m.jobs...) }

func (m *measuring) stop() {
	if m != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second/4)
		defer cancel()
		m.tasks.StopBy(ctx.Done())
	}
}
