package sensor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/tinyipfix/concentrator/internal/util/textfile"
)

// Temperatures in sysfs are in thousandths of a degree.
const (
	absoluteZero = -273150
	// powerOnValue is what a DS18B20 returns after a reset.
	powerOnValue = 85000
	// brownOutValue is what it returns if its supply failed during the measurement.
	brownOutValue = 127937
)

// readFile returns the number in a file. The file's name shows whether it belongs to a
// 1-Wire, IIO or hwmon driver, whose conversions and error values then apply.
func readFile(ctx context.Context, pattern string) (float64, error) {
	path, err := resolveGlob(pattern)
	if err != nil {
		return 0, err
	}
	dir, name := filepath.Split(path)
	if name == "w1_slave" {
		return readOneWire(ctx, path)
	}
	x, err := readNumber(ctx, path)
	if err != nil {
		return 0, err
	}
	if channel, raw := strings.CutSuffix(name, "_raw"); raw {
		return convertIIO(ctx, dir, channel, x)
	}
	channel, hwmon := strings.CutSuffix(name, "_input")
	if hwmon {
		if fault, err := readNumber(ctx, dir+channel+"_fault"); err == nil && fault != 0 {
			return 0, fmt.Errorf("%s%s_fault reports a fault; check the sensor's wiring", dir, channel)
		}
	}
	switch {
	case !strings.HasPrefix(name, "temp") || name != "temp" && name != "temperature" && !hwmon:
		return x, nil
	case x <= absoluteZero:
		return 0, fmt.Errorf("%s holds %g, which the driver gives when it has no temperature", path, x)
	case exists(dir+"w1_slave") || exists(dir+"device/w1_slave"):
		return x, checkOneWire(path, x)
	}
	return x, nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// resolveGlob returns the one file that matches the pattern. It runs for every
// measurement, because device numbers change when a driver is reloaded.
func resolveGlob(pattern string) (string, error) {
	if !strings.ContainsAny(pattern, "*?[") || exists(pattern) {
		return pattern, nil
	}
	switch paths, err := filepath.Glob(pattern); {
	case err != nil:
		return "", fmt.Errorf("%s: %w", pattern, err)
	case len(paths) == 0:
		return "", fmt.Errorf("no file matches %s; check that the sensor is connected and its driver loaded", pattern)
	case len(paths) > 1:
		return "", fmt.Errorf("%d files match %s, such as %q and %q; make it match one", len(paths), pattern, paths[0], paths[1])
	default:
		return paths[0], nil
	}
}

func readText(ctx context.Context, path string) ([]byte, error) {
	// Without O_NONBLOCK, opening a FIFO waits for a writer beyond any time limit.
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // The file was only read.
	// This interrupts a read from a FIFO. Most other files do not support deadlines.
	stop := context.AfterFunc(ctx, func() { _ = f.SetReadDeadline(time.Now()) })
	defer stop()
	text, err := io.ReadAll(io.LimitReader(f, maxText))
	if errors.Is(err, syscall.EISDIR) {
		return nil, fmt.Errorf("%s is a folder; name the file in it that holds the value", path)
	}
	if err != nil {
		return nil, fmt.Errorf("the driver gives no value (%w); check the sensor's wiring and power", err)
	}
	return text, nil
}

func readNumber(ctx context.Context, path string) (float64, error) {
	text, err := readText(ctx, path)
	if err != nil {
		return 0, err
	}
	if len(text) == maxText {
		return 0, fmt.Errorf("%s is too long to be a number", path)
	}
	x, err := parseNumber(textfile.Decode(text))
	if err != nil {
		return 0, fmt.Errorf("%s holds %w", path, err)
	}
	return x, nil
}

// readOneWire reads the two lines of the w1_therm driver:
//
//	72 01 4b 46 7f ff 0e 10 57 : crc=57 YES
//	72 01 4b 46 7f ff 0e 10 57 t=23125
func readOneWire(ctx context.Context, path string) (float64, error) {
	text, err := readText(ctx, path)
	if err != nil {
		return 0, err
	}
	first, second, _ := bytes.Cut(text, []byte("\n"))
	scratchpad, crcResult, _ := bytes.Cut(first, []byte(": crc="))
	_, number, _ := bytes.Cut(second, []byte("t="))
	x, err := parseNumber(number)
	crcResult = bytes.TrimSpace(crcResult)
	switch {
	case bytes.HasSuffix(crcResult, []byte("NO")):
		return 0, fmt.Errorf("%s failed its CRC; check the wiring and the pull-up resistor", path)
	case err != nil || !bytes.HasSuffix(crcResult, []byte("YES")):
		return 0, fmt.Errorf("%s holds no temperature; check that the sensor is connected", path)
	case len(bytes.Trim(scratchpad, "0 ")) == 0: // The CRC of zeros is zero, so it passes.
		return 0, fmt.Errorf("%s holds only zeros; check the data line and the pull-up resistor", path)
	}
	return x, checkOneWire(path, x)
}

func checkOneWire(path string, x float64) error {
	if x == powerOnValue || x == brownOutValue {
		return fmt.Errorf("%s holds %g, which a DS18B20 gives when it has not measured; check its power supply", path, x)
	}
	return nil
}
