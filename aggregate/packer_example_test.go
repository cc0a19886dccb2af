package aggregate_test

import (
	"fmt"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/reading"
)

func ExamplePacker() {
	temperature := reading.Field{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 100}, Length: 2}
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{temperature})
	if err != nil {
		panic(err)
	}
	packer := aggregate.NewPacker(aggregate.PackerOptions{Size: 102}, func(p aggregate.Packet) {
		fmt.Printf("%d readings: % x\n", p.Records, p.Bytes)
	})
	at := reading.Time{Unix: 1700000000}
	for _, r := range []reading.Reading{
		{Meter: 7, Time: at, Layout: layout, Value: []byte{0x08, 0x66}}, // 2150
		{Meter: 8, Time: at, Layout: layout, Value: []byte{0xfd, 0xf3}}, // -525
	} {
		if err := packer.Add(r); err != nil {
			panic(err)
		}
	}
	packer.Flush()
	// Output:
	// 0 readings: 04 17 00 02 14 80 03 01 95 00 04 01 42 00 04 80 64 00 02 00 00 7e d9
	// 2 readings: 08 19 00 80 16 00 00 00 07 65 53 f1 00 08 66 00 00 00 08 65 53 f1 00 fd f3
}
