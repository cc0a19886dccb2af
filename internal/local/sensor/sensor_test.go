package sensor

import (
	"context"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/reading"
)

var temperature = reading.Element{Key: reading.Key{Enterprise: 32473, ID: 100}, Name: "temperature", Type: reading.Signed32, Length: 2, Scale: 0.01}

func tree(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func newSensor(t *testing.T, cfg Config) *Sensor {
	t.Helper()
	cfg.Element = temperature
	s, err := New(cfg, Env{Health: func() Health { return Health{1, 2, 3, 1 << 40} }})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// expect measures once. It wants a value in hex, or a part of the error.
func expect(t *testing.T, cfg Config, want string) {
	t.Helper()
	value, err := newSensor(t, cfg).measure(t.Context())
	if err == nil && hex.EncodeToString(value) != want || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("%s%v: got %x, %v; want %s", cfg.File, cfg.Command, value, err, want)
	}
}

func oneWire(scratchpad, crcResult, value string) string {
	return scratchpad + " : crc=" + scratchpad[24:] + " " + crcResult + "\n" + scratchpad + " t=" + value + "\n"
}

func TestFiles(t *testing.T) {
	dir := tree(t, map[string]string{
		"zone0/temp": "21500\n", "zone1/temp": "-274000\n", "zone2/temp": "85000\n", "odd[1]/temp": "\ufeff21500\r\n",
		"hwmon3/temp1_input": "-5250\n", "hwmon3/temp1_fault": "0\n", "hwmon3/temp2_input": "0\n", "hwmon3/temp2_fault": "1\n",
		"hwmon4/temp3_input": "85000\n", "hwmon4/device/w1_slave": "",
		"iio0/in_temp_raw": "300\n", "iio0/in_temp_offset": "-128\n", "iio0/in_temp_scale": "125.000000\n",
		"iio0/in_voltage0_raw": "1000\n", "iio0/in_voltage_scale": "2\n", "iio0/in_voltage1_raw": "1000\n", "iio0/in_voltage1_scale": "3\n",
		"iio0/in_voltage0-voltage1_raw": "1000\n", "iio0/in_voltage-voltage_scale": "4\n",
		"iio0/in_accel_x_raw": "1000\n", "iio0/in_accel_scale": "5\n", "iio0/in_light_raw": "1000\n",
		"iio1/in_temp_raw": "300\n", "iio1/in_temp_scale": "\n",
		"28-1/w1_slave": oneWire("5e ff 4b 46 7f ff 02 10 b6", "YES", "-10125"),
		"28-2/w1_slave": oneWire("72 01 4b 46 7f ff 0e 10 58", "NO", "23125"),
		"28-3/w1_slave": oneWire("50 05 4b 46 7f ff 0c 10 1c", "YES", "85000"), "28-3/temperature": "85000\n",
		"28-4/w1_slave": oneWire("00 00 00 00 00 00 00 00 00", "YES", "0"),
		"28-5/w1_slave": oneWire("00 00 4b 46 7f ff 10 10 a1", "YES", "0"), "28-6/w1_slave": "",
		"empty": "", "nan": "NaN\n", "two": "1 2\n", "hot": "999000\n", "long": "1" + strings.Repeat(" ", 5000) + "2",
	})
	for file, want := range map[string]string{
		"zone0/temp": "0866", "zone1/temp": "no temperature", "zone2/temp": "2134", "odd[1]/temp": "0866",
		"hwmon*/temp1_input": "fdf3", "hwmon*/temp2_input": "reports a fault", "hwmon*/temp3_input": "power supply",
		"hwmon*/temp9_input": "no file matches", "zone?/temp": "3 files match",
		"iio0/in_temp_raw": "0866", "iio0/in_voltage0_raw": "00c8", "iio0/in_voltage1_raw": "012c", "iio0/in_voltage0-voltage1_raw": "0190",
		"iio0/in_accel_x_raw": "01f4", "iio0/in_light_raw": "0064", "iio1/in_temp_raw": "in_temp_scale holds nothing",
		"28-1/w1_slave": "fc0b", "28-2/w1_slave": "failed its CRC", "28-3/w1_slave": "power supply", "28-3/temperature": "power supply",
		"28-4/w1_slave": "only zeros", "28-5/w1_slave": "0000", "28-6/w1_slave": "holds no temperature",
		"empty": "holds nothing", "nan": "just a number", "two": "just a number", "hot": "does not fit", "long": "too long",
		"zone0": "is a folder", "absent": "no such file",
	} {
		expect(t, Config{File: filepath.Join(dir, file), Scale: 0.001}, want)
	}
	expect(t, Config{File: filepath.Join(dir, "zone0/temp"), Scale: 0.001, Offset: -1.5}, "07d0")
}

func TestSystem(t *testing.T) {
	proc := tree(t, map[string]string{
		"loadavg": "0.52 1.00 12.34 1/123 4567\n", "uptime": "350735.97 234388.90\n",
		"meminfo": "MemTotal:         123456 kB\nMemFree:  1 kB\nMemAvailable:      65432 kB\n",
	})
	for system, want := range map[System][]float64{SystemLoad: {0.52, 1, 12.34}, SystemUptime: {350735}, SystemMemory: {123456, 65432}} {
		if got, err := system.read(t.Context(), proc, nil); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v", system, got, err)
		}
	}
	if got, err := SystemMemory.read(t.Context(), tree(t, map[string]string{"meminfo": "MemTotal: 1 kB\n"}), nil); err == nil {
		t.Errorf("without MemAvailable: got %v", got)
	}
	expect(t, Config{System: SystemHealth}, "000000000001"+"000000000002"+"000000000003"+"010000000000")
}

func TestStuckDriverHoldsOneGoroutine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var reads, taken atomic.Int32
		release := make(chan struct{})
		run := func(ctx context.Context) *Sensor {
			s := newSensor(t, Config{File: "stuck", Every: time.Minute})
			s.read = func(context.Context) ([]float64, error) {
				reads.Add(1)
				<-release
				return []float64{1}, nil
			}
			s.Run(ctx, func(*reading.Layout, []byte) { taken.Add(1) })
			return s
		}
		const limit = 10*time.Minute + DefaultTimeout/2
		for range 3 { // As after a reload.
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			began := time.Now()
			s := run(ctx).Status()
			cancel()
			if s.Failures != 10 || !strings.Contains(s.Error, "no value within 10s") || reads.Load() != 1 || time.Since(began) != limit {
				t.Errorf("%+v after %d reads and %s", s, reads.Load(), time.Since(began))
			}
		}
		close(release)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if s := run(ctx).Status(); s.Readings != 1 || taken.Load() != 1 || reads.Load() != 2 {
			t.Errorf("the late value was not thrown away: %+v after %d reads", s, reads.Load())
		}
	})
}
