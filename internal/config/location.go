package config

import (
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tinyipfix/concentrator/internal/format/location"
	"github.com/tinyipfix/concentrator/internal/local/gpsd"
)

var (
	positionKeys = []string{"latitude", "longitude", "altitude", "radius"}
	lengthUnits  = spellings(map[string]float64{
		" m metre metres meter meters": 1, "km kilometre kilometres kilometer kilometers": 1000,
	})
	// civicTypes are the CAtypes of RFC 4776 section 3.4.
	civicTypes = map[string]uint8{
		"country": location.Country, "language": 0, "state": 1, "county": 2, "city": 3, "district": 4, "neighbourhood": 5,
		"house_number": 19, "landmark": 21, "description": 22, "name": 23, "postal_code": 24, "building": 25, "unit": 26,
		"floor": 27, "room": 28, "place_type": 29, "seat": 33, "street": 34,
	}
)

// readLocation returns nil if there is no location. allowGPSD is true only for the
// node's own location.
func readLocation(v value, allowGPSD bool) *gpsd.Config {
	if !v.isSet() {
		return nil
	}
	s := v.section(slices.Concat(positionKeys, []string{"track", "method", "civic", "every", "gpsd", "distance"})...)
	c := &gpsd.Config{Every: s.get("every").duration(time.Hour, 100*time.Millisecond, 30*day)}
	c.Place.Method = choice(s.get("method"), location.Manual, byName(location.Methods()))
	c.Place.Civic = readCivic(s.get("civic"))
	if slices.ContainsFunc(positionKeys, func(key string) bool { return s.get(key).isSet() }) {
		c.Place.Positions = []location.Position{readPosition(s)}
	}
	if !allowGPSD {
		s.get("gpsd").refuse("only the node's own location can come from gpsd")
	}
	switch track := s.get("track"); {
	case s.get("gpsd").isSet():
		c.GPSD = readGPSD(s.get("gpsd"))
		c.Distance = s.get("distance").metres(100, 1, 1e7)
		c.Track = readInt(track, 1, 1, location.MaxPositions)
		return c
	case !track.isSet():
	case len(c.Place.Positions) > 0:
		track.fail("give either a track or one latitude and longitude")
	case !track.isMapping() && len(track.node.Content) == 0:
		track.fail("without gpsd, write a list of positions, " +
			"such as [{latitude: 48.69, longitude: 6.17}, {latitude: 48.71, longitude: 6.18}]")
		return c
	default:
		for _, item := range track.items(location.MaxPositions) {
			c.Place.Positions = append(c.Place.Positions, readPosition(item.section(positionKeys...)))
		}
	}
	s.get("distance").refuse("this is only for a location from gpsd")
	if c.Place.Empty() {
		v.fail("this location is empty; add latitude and longitude, or civic: {building: Building B}")
	}
	return c
}

func readPosition(s section) location.Position {
	s.get("latitude").require("48.690855")
	s.get("longitude").require("6.172851")
	return location.Position{
		Latitude:    s.get("latitude").degrees(90, "south"),
		Longitude:   s.get("longitude").degrees(180, "west"),
		Altitude:    s.get("altitude").metres(0, -12000, 1e6),
		HasAltitude: s.get("altitude").isSet(),
		Radius:      float32(s.get("radius").metres(0, 0, 1e7)),
	}
}

func (v value) degrees(limit float64, negative string) float64 {
	text, ok := v.text()
	if !ok {
		return 0
	}
	// An angle is below 1000, so a comma can only be a decimal mark.
	x, err := parseNumber(strings.ReplaceAll(strings.TrimSuffix(text, "°"), ",", "."))
	if err != nil || math.Abs(x) > limit {
		v.fail(fmt.Sprintf("write decimal degrees from -%g to %g, negative for %s, not %q", limit, limit, negative, text))
		return 0
	}
	return x
}

// metres reads a length, which is in metres if it has no unit.
func (v value) metres(unset, least, most float64) float64 {
	text, ok := v.text()
	if !ok {
		return unset
	}
	size, negative := strings.CutPrefix(strings.Replace(text, "−", "-", 1), "-")
	x, ok := quantity(size, lengthUnits)
	if negative {
		x = -x
	}
	if !ok || x < least || x > most {
		v.fail(fmt.Sprintf("write a length from %gm to %gkm, such as 500m or 2km, not %q", least, most/1000, text))
		return unset
	}
	return x
}

// readCivic keeps the entries in the order in which they are written.
func readCivic(v value) []location.Civic {
	var written []string
	keys := slices.Sorted(maps.Keys(civicTypes))
	for i := 0; v.isMapping() && i < min(len(v.node.Content), 4*location.MaxCivic); i += 2 {
		key := normalise(v.node.Content[i].Value)
		if _, err := strconv.ParseUint(key, 10, 8); err == nil {
			keys = append(keys, key)
		}
		written = append(written, key)
	}
	s := v.section(keys...)
	var civic []location.Civic
	for _, key := range written {
		entry := s.get(key)
		if !entry.isSet() {
			continue
		}
		c := location.Civic{Type: civicTypes[key], Value: entry.name("", location.MaxCivicLength)}
		if code, err := strconv.ParseUint(key, 10, 8); err == nil {
			c.Type = uint8(code)
		}
		if c.Type == location.Country {
			c.Value = strings.ToUpper(c.Value)
			if len(c.Value) != 2 || strings.Trim(c.Value, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "" {
				entry.fail("write the country's two-letter code, such as FR")
			}
		}
		civic = append(civic, c)
	}
	if len(civic) > location.MaxCivic {
		v.fail(fmt.Sprintf("there are more than %d entries; leave some out", location.MaxCivic))
	}
	return civic
}

func readGPSD(v value) string {
	address := strings.TrimPrefix(v.str(), "tcp://")
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = strings.Trim(address, "[]"), "2947"
	}
	_, addrErr := netip.ParseAddr(host)
	portNumber, err := strconv.ParseUint(port, 10, 16)
	badHost := host == "" || addrErr != nil && strings.ContainsAny(host, ":/ ")
	// "gpsd: true" and "gpsd: 2947" would otherwise be taken for host names.
	isBoolean := slices.Contains([]string{"true", "false", "yes", "no", "on", "off"}, strings.ToLower(host))
	isNumber := strings.Trim(host, "0123456789") == ""
	if err != nil || portNumber == 0 || badHost || isBoolean || isNumber {
		v.fail("write the address at which gpsd listens, such as 127.0.0.1:2947")
	}
	return net.JoinHostPort(host, port)
}

// readPrivacy reads how precisely locations are sent to an upstream.
func readPrivacy(v value) location.Privacy {
	text, ok := v.text()
	switch word := normalise(text); {
	case !ok || word == "exact":
		return location.Privacy{}
	case word == "none":
		return location.Privacy{Omit: true}
	}
	radius, ok := quantity(text, lengthUnits)
	if !ok || radius < location.MinCoarsening || radius > location.MaxCoarsening {
		v.fail(fmt.Sprintf("write exact, none, or a radius from %dm to %dkm such as 500m, not %q",
			location.MinCoarsening, location.MaxCoarsening/1000, text))
		return location.Privacy{Omit: true}
	}
	return location.Privacy{Radius: radius}
}
