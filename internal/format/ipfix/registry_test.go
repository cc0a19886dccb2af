package ipfix

import (
	"encoding/csv"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/reading"
)

func TestValidLengthsAreThoseOfIANAsRegistry(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile(testenv.Shared(t, "specs", "iana-elements.csv"))
	if err != nil {
		t.Fatal(err)
	}
	rows, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
	if err != nil || len(rows) < 500 {
		t.Fatalf("%d rows: %v", len(rows), err)
	}
	types := reading.Types()
	for _, row := range rows {
		id, err := strconv.Atoi(row[0])
		if err != nil {
			continue // The title, or a range.
		}
		i := slices.IndexFunc(types, func(known reading.Type) bool { return known.String() == row[2] })
		for length := 1; length <= 40; length++ {
			want := i >= 0 && types[i].Fits(length)
			switch {
			case id >= 70 && id <= 79: // An MPLS label stack section.
				want = length == 3
			case id == 97: // Left to NetFlow v9, without a type.
				want = true
			case id == 416 || id == 419: // Deprecated duplicates of 352 and 353.
				want = length <= 8
			}
			for _, enterprise := range []reading.Enterprise{0, 29305} {
				f := field(enterprise, reading.ElementID(id), uint16(length))
				if valid(f) != want {
					t.Errorf("%v (%s): valid should be %v", f, row[2], want)
				}
			}
		}
	}
}

func TestAnInvalidMeterIDDoesNotStandForTheMeter(t *testing.T) {
	t.Parallel()
	layout, err := reading.NewLayout(reading.Stamp{}, []reading.Field{iana(reading.OriginalObservationDomainID, 8)})
	if err != nil {
		t.Fatal(err)
	}
	c := newCollector(t, Options{Size: 512, SingleDomain: true})
	c.add(reading.Reading{Meter: 7, Layout: layout, Value: make([]byte, 8)})
	c.Flush()
	if r := c.readings()[0]; reading.Uint(r.get(meterField.Key)) != 7 {
		t.Errorf("got %v", r)
	}
}
