package reading_test

import (
	"fmt"
	"log"

	"github.com/tinyipfix/concentrator/reading"
)

func ExampleCatalogue_Columns() {
	key := reading.Key{Enterprise: reading.DefaultEnterprise, ID: 100}
	catalogue := reading.NewCatalogue(reading.Element{Key: key, Name: "temperature", Type: reading.Signed16, Scale: 0.01})
	layout, err := reading.NewLayout(reading.Stamp{}, []reading.Field{
		{Key: key, Length: 2},
		{Key: key, Length: 2},
		{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 101}, Length: 1},
	})
	if err != nil {
		log.Fatal(err)
	}
	value := []byte{0x08, 0x66, 0xfd, 0xf3, 0x07}
	for _, c := range catalogue.Columns(layout) {
		fmt.Printf("%s: %s\n", c.Name, c.Element.AppendJSON(nil, c.In(value)))
	}
	// Output:
	// temperature: 21.5
	// temperature_2: -5.25
	// 32473/101: 7
}

func ExampleElement_AppendNumber() {
	temperature := reading.Element{Name: "temperature", Type: reading.Signed16, Scale: 0.01}
	for _, celsius := range []float64{21.5, 400} {
		field, err := temperature.AppendNumber(nil, celsius, 2)
		if err != nil {
			fmt.Println(err)
			continue
		}
		fmt.Printf("%x\n", field)
	}
	// Output:
	// 0866
	// 400 does not fit temperature (signed16 in 2 bytes, scale 0.01)
}
