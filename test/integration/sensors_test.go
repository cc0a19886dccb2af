//go:build linux

package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

const sensorElements = `
elements:
  - {name: board, id: 100, type: signed16, scale: 0.01}
  - {name: tank, id: 101, type: signed16, scale: 0.01}
  - {name: supply, id: 102, type: unsigned32, length: 2, scale: 0.001}
  - {name: level, id: 103, type: float32}
`

func (n *node) writeTree(files map[string]string) {
	n.t.Helper()
	for name, text := range files {
		must(n.t, os.MkdirAll(filepath.Dir(n.path(name)), 0o700))
		n.write(name, text)
	}
}

// measured returns the successive values of an element in the JSON file.
func (n *node) measured(element string) (values []string) {
	n.t.Helper()
	for _, l := range parseLines(n.t, n.read(jsonFile)) {
		if value, ok := l.Values[element]; ok {
			values = append(values, string(value))
		}
	}
	return slices.Compact(values)
}

func (n *node) awaitMeasured(element string, want ...string) {
	n.t.Helper()
	eventually(n.t, element, func() bool { return len(n.measured(element)) >= len(want) })
	equalLists(n.t, element, n.measured(element), want)
}

func TestSensorsInASysfsTree(t *testing.T) {
	t.Parallel()
	const probe = "w1/28-0000075f2a11/w1_slave"
	n := newNode(t, quickBuffer+toJSONFile+sensorElements+`
sensors:
  - {element: board, file: hwmon/hwmon*/temp1_input, scale: 0.001, every: 50ms}
  - {element: tank, file: w1/28-*/w1_slave, scale: 0.001, every: 50ms}
  - {element: supply, file: 'iio/iio:device0/in_voltage0_raw', scale: 0.001}
  - {element: level, command: [echo, '0.75']}`)
	n.writeTree(map[string]string{
		"hwmon/hwmon2/temp1_input":        "47250\n",
		probe:                             "50 05 4b 46 7f ff 0c 10 1c : crc=1c YES\n50 05 4b 46 7f ff 0c 10 1c t=85000\n",
		"iio/iio:device0/in_voltage0_raw": "1650\n", "iio/iio:device0/in_voltage_scale": "2.000000000\n",
	})
	n.start()
	n.awaitMeasured("board", "47.25")
	n.awaitMeasured("supply", "3.3")
	n.awaitMeasured("level", "0.75")

	n.awaitLog(`"sensor":"tank"`, "power supply")
	n.write(probe, "5c ff 4b 46 7f ff 04 10 a1 : crc=a1 YES\n5c ff 4b 46 7f ff 04 10 a1 t=-10250\n")
	n.awaitMeasured("tank", "-10.25")

	must(t, os.RemoveAll(n.path("hwmon/hwmon2")))
	n.awaitLog(`"sensor":"board"`, "the sensor fails")
	n.writeTree(map[string]string{"hwmon/hwmon5/temp1_input": "48000\n"})
	n.awaitMeasured("board", "47.25", "48")
}

func TestIIOScaleAndOffsetAreFoundAtEverySharingLevel(t *testing.T) {
	t.Parallel()
	n := newNode(t, quickBuffer+toJSONFile+sensorElements+`
sensors:
  - {element: supply, file: all/in_voltage0_raw, scale: 0.001}
  - {element: board, file: direction/in_temp_raw, scale: 0.001}
  - {element: level, file: mean/in_voltage3_mean_raw}`)
	n.writeTree(map[string]string{
		"all/in_voltage0_raw": "16384\n", "all/scale": "0.100708007\n",
		"direction/in_temp_raw": "300\n", "direction/in_scale": "125.000000\n", "direction/out_scale": "2\n", "direction/offset": "-128\n",
		"mean/in_voltage3_mean_raw": "100\n", "mean/in_voltage3_scale": "0.5\n",
	})
	n.start()
	n.awaitMeasured("supply", "1.65")
	n.awaitMeasured("board", "21.5")
	n.awaitMeasured("level", "50")
}

func TestHangingSensorsDelayNothing(t *testing.T) {
	t.Parallel()
	n := newNode(t, quickBuffer+toJSONFile+sensorElements+`
sensors:
  - {element: tank, file: fifo, every: 20ms, timeout: 20ms}
  - {element: supply, command: [sleep, '60'], every: 50ms, timeout: 50ms}
  - {element: level, command: [sh, -c, 'sleep 60 & echo $! > "$TMPDIR/child"; wait'], timeout: 1h}
  - {element: board, file: temp, every: 20ms}`)
	must(t, syscall.Mkfifo(n.path("fifo"), 0o600))
	writer, err := os.OpenFile(n.path("fifo"), os.O_RDWR, 0)
	must(t, err)
	defer func() { _ = writer.Close() }()
	n.write("temp", "1\n")
	n.start()
	n.awaitMeasured("board", "1")
	n.await("failures", func(s status) bool { return s.Sensors[0].Failures >= 5 && s.Sensors[1].Failures >= 5 })
	n.write("temp", "2\n")
	n.awaitMeasured("board", "1", "2")
	eventually(t, "the command's child", func() bool { return n.read("child") != "" })

	n.stop()
	eventually(t, "the end of the command's child", func() bool {
		stat, err := os.ReadFile("/proc/" + strings.TrimSpace(n.read("child")) + "/stat")
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
	equalLists(t, "values of the hanging sensors", slices.Concat(n.measured("tank"), n.measured("supply"), n.measured("level")), nil)
}

func TestParentSeesAChildsSystemAndHealth(t *testing.T) {
	t.Parallel()
	parent := startNode(t, onLoopback+quickBuffer+toJSONFile)
	child := startNode(t, onLoopback+quickBuffer+`
upstreams: [{url: '%s', delivery: acknowledged, max_delay: 50ms}]
sensors: [{system: load}, {system: memory}, {system: uptime}, {system: health, every: 100ms}]`, parent.urls[0])
	m := newMeter(t)
	m.sendNumbered(child, 3)
	m.send(child, []byte("not a message"))
	eventually(t, "the child's figures", func() bool {
		return slices.Contains(parent.measured("nodeAccepted"), "3") && slices.Contains(parent.measured("nodeDropped"), "1")
	})

	var info syscall.Sysinfo_t
	must(t, syscall.Sysinfo(&info))
	number := func(element string) float64 {
		x, err := strconv.ParseFloat(strings.Join(parent.measured(element), " "), 64)
		must(t, err)
		return x
	}
	if uptime := number("systemUptime"); uptime < 1 || uptime > float64(info.Uptime) {
		t.Errorf("the uptime is %g s, and the kernel says %d s", uptime, info.Uptime)
	}
	if available, total := number("systemMemoryAvailable"), number("systemMemoryTotal"); available <= 0 || available > total {
		t.Errorf("%g of %g KiB are available", available, total)
	}
	equal(t, "load averages", len(parent.measured("systemLoad15")), 1)
}
