package config

import (
	"fmt"
	"time"

	"github.com/tinyipfix/concentrator/internal/sensor"
	"github.com/tinyipfix/concentrator/reading"
)

const maxSensors = 128

func readSensors(v value, catalogue *reading.Catalogue) []sensor.Config {
	var sensors []sensor.Config
	for _, item := range v.items(maxSensors) {
		s := item.section("element", "file", "scale", "offset", "every")
		s.get("element").need("temperature")
		s.get("file").need("/sys/class/thermal/thermal_zone0/temp")
		e, ok := s.get("element").element(catalogue)
		if ok && !e.Type.Numeric() {
			s.get("element").fail(fmt.Sprintf("%s is a %s; a sensor needs an integer or a float", e.Name, e.Type))
		}
		sensors = append(sensors, sensor.Config{
			Element: e, File: s.get("file").file(""),
			Scale: s.get("scale").scale(), Offset: s.get("offset").number(0),
			Every: s.get("every").duration(time.Minute, 10*time.Millisecond, 30*day),
		})
	}
	return sensors
}
