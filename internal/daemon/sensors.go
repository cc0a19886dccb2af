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

// localSources runs the node's own sensors and the trackers of locations.
type localSources struct {
	settings sensorSettings
	sensors  []*sensor.Sensor
	trackers []*gpsd.Tracker
	jobs     []func(context.Context)
	tasks    task.Group
}

type sensorSettings struct {
	self       reading.MeterID
	enterprise reading.Enterprise
	sensors    []sensor.Config
	locations  []meterLocation
}

func (s *setup) sensorSettings() sensorSettings {
	return sensorSettings{s.resolved.self, s.cfg.Node.Enterprise, s.cfg.Sensors, s.resolved.locations}
}

// matches reports whether m already has the settings of a setup. m may be nil.
func (m *localSources) matches(s *setup) bool {
	return m != nil && reflect.DeepEqual(m.settings, s.sensorSettings())
}

func (n *Node) newLocalSources(s *setup) (*localSources, error) {
	m := &localSources{settings: s.sensorSettings()}
	add := func(layout *reading.Layout, value []byte) { n.pipeline.AddFromSensor(m.settings.self, layout, value) }
	for _, c := range m.settings.sensors {
		source, err := sensor.New(c, sensor.Env{Log: n.log, Enterprise: m.settings.enterprise, Health: n.reporter.Health})
		if err != nil {
			return nil, err
		}
		m.sensors = append(m.sensors, source)
		m.jobs = append(m.jobs, func(ctx context.Context) { source.Run(ctx, add) })
	}
	for _, p := range m.settings.locations {
		tracker := gpsd.NewTracker(p.Config, n.log)
		emit := func(place location.Place, moved bool) { n.pipeline.Locate(p.meter, place, moved) }
		m.trackers = append(m.trackers, tracker)
		m.jobs = append(m.jobs, func(ctx context.Context) { tracker.Run(ctx, emit) })
	}
	return m, nil
}

func (m *localSources) start() { m.tasks.Start(m.jobs...) }

// stop waits only briefly, because a sensor may be stuck in a read. m may be nil.
func (m *localSources) stop() {
	if m != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second/4)
		defer cancel()
		m.tasks.StopBy(ctx.Done())
	}
}
