package reading_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
)

const mote, esp32 = 4037673130, 2882382797

func sized(enterprise reading.Enterprise, id reading.ElementID, length uint16) reading.Field {
	return reading.Field{Key: reading.Key{Enterprise: enterprise, ID: id}, Length: length}
}

func columnsOf(t *testing.T, c *reading.Catalogue, fields ...reading.Field) []reading.Column {
	t.Helper()
	l, err := reading.NewLayout(reading.Stamp{}, fields)
	if err != nil {
		t.Fatal(err)
	}
	return c.Columns(l)
}

func TestLayoutChoosesTheProfile(t *testing.T) {
	c, first := reading.NewCatalogue(), sized(mote, 161, 2)
	for _, test := range []struct {
		fields  []reading.Field
		names   string
		profile reading.Profile
	}{
		{[]reading.Field{first, sized(mote, 164, 2)}, "humidity battery", 1},
		{[]reading.Field{first, sized(mote, 165, 4), first, sized(mote, 165, 4)}, "humidity uptime humidity_2 uptime_2", 1},
		{[]reading.Field{first, sized(mote, 164, 4), sized(mote, 165, 2)}, "sound uptime node_id", 2},
		{[]reading.Field{first}, "4037673130/161", 0},
		{[]reading.Field{first, sized(mote, 164, 2), sized(mote, 165, 2)}, "4037673130/161 4037673130/164 4037673130/165", 0},
		{[]reading.Field{first, sized(mote, 164, 3)}, "4037673130/161 4037673130/164", 0},
		{[]reading.Field{sized(esp32, 2, 4)}, "temperature", 3},
		{[]reading.Field{sized(esp32, 2, 4), sized(0, 145, 2)}, "humidity templateId", 4},
		{[]reading.Field{sized(esp32, 1, 2)}, "node_id", 0},
	} {
		columns := columnsOf(t, c, test.fields...)
		var names []string
		for _, column := range columns {
			names = append(names, column.Name)
			e := column.Element
			found, ok := c.Lookup(e.Key, e.Profile)
			if named := e.Name != e.Key.String(); ok != named || named && (found != e || !slices.Contains(c.Names(), e.Name)) {
				t.Errorf("%+v is looked up as %+v, %t", e, found, ok)
			}
		}
		if got := strings.Join(names, " "); got != test.names || columns[0].Element.Profile != test.profile {
			t.Errorf("%v: got %q and profile %d, want %q and %d", test.fields, got, columns[0].Element.Profile, test.names, test.profile)
		}
	}
}

func TestFirmwareConversions(t *testing.T) {
	c := reading.NewCatalogue()
	for _, test := range []struct {
		name   string
		x      int
		want   string
		linear bool
	}{
		{"telosb.temperature", 6120, "21.5", true},
		{"telosb.humidity", 1500, "49.41", false},
		{"openmote.temperature", 0xff0d, "-2.43", true},
		{"iris.uptime", 1536, "1.5", true},
		{"iris.temperature", 512, "25.02", false},
		{"iris.temperature", 0, "null", false},
		{"iris.temperature", 1023, "null", false},
		{"iris.temperature", 0xffff, "null", false},
	} {
		e, _ := c.Named(test.name)
		field := []byte{byte(test.x >> 8), byte(test.x)}
		_, ok := e.Number(field)
		if got := string(e.AppendJSON(nil, field)); got != test.want || ok != (got != "null") || e.Linear() != test.linear {
			t.Errorf("%s of %d: got %s, %t, linear %t, want %s", test.name, test.x, got, ok, e.Linear(), test.want)
		}
		if _, err := e.AppendNumber(nil, 20, 2); (err == nil) != test.linear {
			t.Errorf("writing %s: %v", test.name, err)
		}
	}
	if e, ok := c.Named("temperature"); ok {
		t.Errorf("a plain name gives %+v", e)
	}
}

func TestGivenElementOverridesEveryProfile(t *testing.T) {
	own := reading.Element{Key: reading.Key{Enterprise: mote, ID: 161}, Name: "moisture", Type: reading.Unsigned32}
	c := reading.NewCatalogue(own)
	for _, length := range []uint16{2, 4} {
		columns := columnsOf(t, c, sized(mote, 161, 2), sized(mote, 164, length))
		if columns[0].Element != own || columns[1].Element.Profile == 0 {
			t.Errorf("got %+v", columns)
		}
	}
	if e, _ := c.Named("telosb.humidity"); e.Name != own.Name || e.Size() != 2 {
		t.Errorf("the firmware's field is %+v", e)
	}
	if names := c.Names(); !slices.IsSorted(names) || slices.Contains(names, "sound") || !slices.Contains(names, own.Name) {
		t.Errorf("the names are %v", names)
	}
}
