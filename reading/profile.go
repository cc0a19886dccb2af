package reading

import "math"

// Profile says which meaning applies to a key that firmware uses in more than one way.
// Zero means no profile. The numbers are sent between nodes, so they must never change.
type Profile uint8

const (
	telosB           Profile = 1
	iris             Profile = 2
	esp32Temperature Profile = 3
	esp32Humidity    Profile = 4
)

const (
	// moteEnterprise has one meaning in Contiki and another in TinyOS.
	moteEnterprise      Enterprise = 0xf0aa00aa
	openMoteEnterprise  Enterprise = 0x12345678
	esp32Enterprise     Enterprise = 0xabcdabcd
	uclouvainEnterprise Enterprise = 20763

	// templateID is the element that a node appends to the fields that an ESP32 sent under
	// template 128. Once forwarded, nothing else distinguishes them from those of template
	// 129.
	templateID ElementID = 145
)

// firmware lists the elements of one kind of meter. NewCatalogue adds the enterprise
// number to their keys.
type firmware struct {
	name       string
	enterprise Enterprise
	elements   []Element
}

var firmwares = []firmware{
	{"telosb", moteEnterprise, []Element{
		{Key: Key{ID: 160}, Profile: telosB, Name: "temperature", Type: Unsigned16, Scale: 0.01, Offset: -39.7, Unit: "Cel"},
		{Key: Key{ID: 161}, Profile: telosB, Name: "humidity", Type: Unsigned16, curve: sht11Humidity, Unit: "%"},
		{Key: Key{ID: 162}, Profile: telosB, Name: "light", Type: Unsigned16},
		{Key: Key{ID: 163}, Profile: telosB, Name: "total_light", Type: Unsigned16},
		{Key: Key{ID: 164}, Profile: telosB, Name: "battery", Type: Unsigned16, Scale: 0.001, Unit: "V"},
		{Key: Key{ID: 165}, Profile: telosB, Name: "uptime", Type: Unsigned32, Unit: "s"},
		{Key: Key{ID: 166}, Profile: telosB, Name: "node_id", Type: Unsigned16},
		{Key: Key{ID: 167}, Profile: telosB, Name: "pull_flag", Type: Unsigned8},
	}},
	{"iris", moteEnterprise, []Element{
		{Key: Key{ID: 160}, Profile: iris, Name: "temperature", Type: Unsigned16, curve: mts300Thermistor, Unit: "Cel"},
		{Key: Key{ID: 161}, Profile: iris, Name: "sound", Type: Unsigned16},
		// No capture shows how wide these two are.
		{Key: Key{ID: 162}, Profile: iris, Name: "light", Type: Unsigned32, Length: 2},
		{Key: Key{ID: 163}, Profile: iris, Name: "pressure", Type: Unsigned32, Length: 2},
		{Key: Key{ID: 164}, Profile: iris, Name: "uptime", Type: Unsigned32, Scale: 1.0 / 1024, Unit: "s"},
		{Key: Key{ID: 165}, Profile: iris, Name: "node_id", Type: Unsigned16},
	}},
	{"openmote", openMoteEnterprise, []Element{
		{Key: Key{ID: 176}, Name: "temperature", Type: Signed16, Scale: 0.01, Unit: "Cel"},
		{Key: Key{ID: 177}, Name: "humidity", Type: Unsigned16, Scale: 0.01, Unit: "%"},
		// The firmware calls this light, but sends the humidity's bytes swapped.
		{Key: Key{ID: 178}, Name: "swapped_humidity", Type: Unsigned16},
		{Key: Key{ID: 179}, Name: "uptime", Type: Unsigned32, Unit: "s"},
		{Key: Key{ID: 180}, Name: "node_id", Type: Unsigned16},
		{Key: Key{ID: 181}, Name: "pull_flag", Type: Unsigned8},
	}},
	{"esp32", esp32Enterprise, []Element{
		{Key: Key{ID: 1}, Name: "node_id", Type: Unsigned16},
		{Key: Key{ID: 2}, Profile: esp32Temperature, Name: "temperature", Type: Float32, Unit: "Cel"},
		{Key: Key{ID: 2}, Profile: esp32Humidity, Name: "humidity", Type: Float32, Unit: "%"},
		{Key: Key{ID: 3}, Name: "clock", Type: String, Length: 19},
	}},
	{"uclouvain", uclouvainEnterprise, []Element{
		{Key: Key{ID: 2}, Name: "source_node_id", Type: Unsigned16},
		{Key: Key{ID: 3}, Name: "destination_node_id", Type: Unsigned16},
	}},
}

// profileIn returns the profile that a layout implies for one enterprise.
func profileIn(l *Layout, enterprise Enterprise) Profile {
	switch enterprise {
	case moteEnterprise:
		return moteProfile(l.fields)
	case esp32Enterprise:
		if _, length := l.Find(Key{ID: templateID}); length == 2 {
			return esp32Humidity
		}
		return esp32Temperature
	}
	return 0
}

// moteProfile infers the profile from the lengths of elements 164 and 165. If they are
// absent or disagree there is no profile: a raw number is better than a wrong
// temperature.
func moteProfile(fields []Field) Profile {
	var found Profile
	for _, f := range fields {
		if f.Key.Enterprise != moteEnterprise || f.Key.ID != 164 && f.Key.ID != 165 {
			continue
		}
		p := iris
		if (f.Key.ID == 164) == (f.Length == 2) {
			p = telosB
		}
		if f.Length != 2 && f.Length != 4 || found != 0 && found != p {
			return 0
		}
		found = p
	}
	return found
}

// curve is a conversion that a scale and an offset cannot express. It is not a
// function, so that elements can be compared.
type curve uint8

const (
	straight curve = iota
	sht11Humidity
	mts300Thermistor
)

// at returns the value for the number on the wire, or NaN if there is none. Two
// decimals are finer than either sensor's steps.
func (c curve) at(x float64) float64 {
	y := math.NaN()
	switch {
	case c == sht11Humidity:
		y = -2.0468 + 0.0367*x - 1.5955e-6*x*x
	case c == mts300Thermistor && x > 0 && x < 1023: // At the ends it is open or shorted.
		ln := math.Log(10000 * (1023 - x) / x)
		y = 1/(0.00130705+0.000214381*ln+9.3e-8*ln*ln*ln) - 273.15
	}
	return math.Round(y*100)/100 + 0 // Adding zero turns -0 into 0.
}
