package sensor

import (
	"os"
	"path/filepath"
	"testing"
)

func TestIIOTakesTheLeastSharedAttribute(t *testing.T) {
	// These belong to other channels.
	others := []string{"in_voltage1_", "in_current_", "in_accel_y_", "in_voltage_q_"}
	for name, levels := range map[string][]string{
		"in_voltage0":          {"in_voltage0_", "in_voltage_", "in_", ""},
		"out_voltage12":        {"out_voltage12_", "out_voltage_", "out_", ""},
		"in_voltage0-voltage1": {"in_voltage0-voltage1_", "in_voltage-voltage_", "in_", ""},
		"in_voltage0_i":        {"in_voltage0_i_", "in_voltage_i_", "in_voltage_", "in_", ""},
		"in_concentration_co2": {"in_concentration_co2_", "in_concentration_", "in_", ""},
		"in_voltage0_mean":     {"in_voltage0_", "in_voltage_", "in_", ""},
		"in_temp0_trough":      {"in_temp0_", "in_temp_", "in_", ""},
		"in_accel_x_peak":      {"in_accel_x_peak_", "in_accel_peak_", "in_accel_x_", "in_accel_", "in_", ""},
	} {
		files := map[string]string{name + "_raw": "100\n"}
		for _, prefix := range others {
			files[prefix+"offset"], files[prefix+"scale"] = "77\n", "77\n"
		}
		for i, prefix := range levels {
			digit := string(rune('2' + i))
			files[prefix+"offset"], files[prefix+"scale"] = digit, digit
		}
		dir := tree(t, files)
		expectValue := func(want int) {
			t.Helper()
			got, err := readFile(t.Context(), filepath.Join(dir, name+"_raw"))
			if err != nil || got != float64(want) {
				t.Errorf("%s: got %g, %v; want %d", name, got, err, want)
			}
		}
		remove := func(file string) {
			err := os.Remove(filepath.Join(dir, file))
			if err != nil {
				t.Fatal(err)
			}
		}
		// The offset and the scale need not be shared alike.
		for i, prefix := range levels {
			expectValue((100 + 2 + i) * 2)
			remove(prefix + "offset")
		}
		for i, prefix := range levels {
			expectValue(100 * (2 + i))
			remove(prefix + "scale")
		}
		expectValue(100)
	}
}

func TestAFileThatIsNotIIOsIgnoresAScaleFile(t *testing.T) {
	dir := tree(t, map[string]string{"weight_raw": "100\n", "scale": "kitchen\n"})
	got, err := readFile(t.Context(), filepath.Join(dir, "weight_raw"))
	if err != nil || got != 100 {
		t.Errorf("got %g, %v", got, err)
	}
}
