package config

import (
	"strings"
	"testing"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/local/gpsd"
)

// readValue reads one value, as if it stood under the key "location".
func readValue[T any](text string, read func(value) T) (T, error) {
	doc := &document{path: "c.yaml"}
	root, _ := doc.parse([]byte("location: " + text))
	result := read(root.section("location").get("location"))
	return result, doc.err()
}

func ownLocation(v value) *gpsd.Config { return readLocation(v, true) }

func TestLocations(t *testing.T) {
	manual := func(civic []location.Civic, positions ...location.Position) location.Place {
		return location.Place{Method: location.Manual, Positions: positions, Civic: civic}
	}
	for text, want := range map[string]gpsd.Config{
		"{latitude: 48.690855, longitude: 6.172851, civic: {building: Building B, room: Office 123}}": {Every: time.Hour, Place: manual(
			[]location.Civic{{Type: 25, Value: "Building B"}, {Type: 28, Value: "Office 123"}}, location.Position{Latitude: 48.690855, Longitude: 6.172851})},
		"{latitude: 48,691, longitude: −6.5°, altitude: -3, radius: 1.5km, every: 5m}": {Every: 5 * time.Minute, Place: manual(
			nil, location.Position{Latitude: 48.691, Longitude: -6.5, Altitude: -3, HasAltitude: true, Radius: 1500})},
		"{track: [{latitude: 1, longitude: 2}, {latitude: 3, longitude: 4, altitude: 0}]}": {Every: time.Hour, Place: manual(
			nil, location.Position{Latitude: 1, Longitude: 2}, location.Position{Latitude: 3, Longitude: 4, HasAltitude: true})},
		"{method: DHCP, civic: {Postal Code: 01234, country: no, 31: Box 7}}": {Every: time.Hour, Place: location.Place{
			Method: location.DHCP, Civic: []location.Civic{{Type: 24, Value: "01234"}, {Type: 255, Value: "NO"}, {Type: 31, Value: "Box 7"}}}},
		"{gpsd: localhost}":                             {Every: time.Hour, Place: manual(nil), GPSD: "localhost:2947", Distance: 100, Track: 1},
		"{gpsd: '[::1]:2950', distance: 2km, track: 5}": {Every: time.Hour, Place: manual(nil), GPSD: "[::1]:2950", Distance: 2000, Track: 5},
	} {
		if got, err := readValue(text, ownLocation); err != nil || !got.Equal(want) {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	if got, err := readValue("", ownLocation); got != nil || err != nil {
		t.Errorf("unset: got %+v, %v", got, err)
	}
}

func TestLocationProblems(t *testing.T) {
	for text, want := range map[string]string{
		"{latitude: 48}":                          "location.longitude: this is required",
		"{latitude: 148, longitude: 6}":           "location.latitude: write decimal degrees from -90 to 90",
		"{latitude: 48, longitude: 6°10'W}":       "negative for west",
		"{latitude: 1, longitude: 1, radius: -1}": "location.radius: write a length",
		"{every: 1h}":                             "this location is empty",
		"{civic: {rom: 1}}":                       `did you mean "room"?`,
		"{civic: {256: x}}":                       "location.civic.256: unknown key",
		"{civic: {country: France}}":              "two-letter code",
		"{civic: {room: 1}, distance: 5m}":        "only for a location from gpsd",
		"{track: 5}":                              "without gpsd, write a list",
		"{gpsd: true}":                            "such as 127.0.0.1:2947",
		"{gpsd: /dev/ttyACM0}":                    "such as 127.0.0.1:2947",
		"{gpsd: localhost, track: 99}":            "from 1 to 32",
	} {
		if _, err := readValue(text, ownLocation); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
	if _, err := readValue("{gpsd: localhost}", func(v value) *gpsd.Config { return readLocation(v, false) }); err == nil {
		t.Error("a meter may use gpsd")
	}
}

func TestPrivacy(t *testing.T) {
	for text, want := range map[string]location.Privacy{"": {}, "exact": {}, "None": {Omit: true}, "500m": {Radius: 500}, "2 km": {Radius: 2000}} {
		if got, err := readValue(text, readPrivacy); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"0", "1m", "off", "5 miles", "''", "{radius: 500m}"} {
		if _, err := readValue(text, readPrivacy); err == nil {
			t.Errorf("%s is accepted", text)
		}
	}
}
