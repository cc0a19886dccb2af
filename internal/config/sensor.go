package config

import (
	"fmt"
	"path/filepath"
	"time"

	"github.com/tinyipfix/concentrator/internal/local/sensor"
	"github.com/tinyipfix/concentrator/reading"
)

const maxSensors = 128

func readSensors(v value, catalogue *reading.Catalogue) []sensor.Config {
	var sensors []sensor.Config
	for _, item := range v.items(maxSensors) {
		s := item.section("element", "file", "command", "system", "scale", "offset", "every", "timeout")
		c := sensor.Config{
			Every:   s.get("every").duration(time.Minute, 10*time.Millisecond, 30*day),
			Timeout: s.get("timeout").duration(sensor.DefaultTimeout, 10*time.Millisecond, time.Hour),
		}
		if s.get("system").isSet() {
			c.System = choice(s.get("system"), sensor.SystemLoad, byName(sensor.Systems()))
			for _, key := range []string{"element", "file", "command", "scale", "offset"} {
				s.get(key).refuse("a system sensor has its own source and elements")
			}
			sensors = append(sensors, c)
			continue
		}
		s.get("element").require("temperature")
		var known bool
		c.Element, known = s.get("element").element(catalogue)
		if known && !c.Element.Type.Numeric() {
			s.get("element").fail(fmt.Sprintf("%s is a %s; a sensor needs an integer or a float", c.Element.Name, c.Element.Type))
		}
		c.Scale = s.get("scale").scale()
		c.Offset = s.get("offset").number(0)
		file := s.get("file")
		if s.get("command").isSet() {
			c.Command = s.get("command").command()
			file.refuse("a sensor reads either a file or a command")
		} else {
			file.require("/sys/class/thermal/thermal_zone0/temp, or else a command or a system sensor")
			c.File = file.file("")
			if _, err := filepath.Match(file.str(), ""); err != nil {
				file.fail(`this is not a valid pattern; close the [, or write \[ for the character itself`)
			}
		}
		sensors = append(sensors, c)
	}
	return sensors
}
