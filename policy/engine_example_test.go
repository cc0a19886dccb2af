package policy_test

import (
	"fmt"
	"log"
	"time"

	"github.com/tinyipfix/concentrator/policy"
	"github.com/tinyipfix/concentrator/reading"
)

func ExampleEngine() {
	level := reading.Element{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 100}, Name: "level", Type: reading.Unsigned8}
	layout, err := reading.NewLayout(reading.Stamp{}, []reading.Field{{Key: level.Key, Length: 1}})
	if err != nil {
		log.Fatal(err)
	}
	engine := policy.NewEngine([]policy.Rule{
		{Name: "quiet", Deadband: []policy.Band{{Field: "level", Change: 5}}},
		{Name: "flood", Match: policy.Match{Field: "level", Above: new(90.0)}, Urgent: true},
	}, reading.NewCatalogue(level))
	for _, value := range []byte{50, 52, 56, 95} {
		_, verdict := engine.Apply(reading.Reading{Meter: 7, Layout: layout, Value: []byte{value}}, policy.Source{Arrived: time.Now()})
		switch verdict {
		case policy.Keep:
			fmt.Println(value, "is kept")
		case policy.KeepUrgent:
			fmt.Println(value, "is urgent")
		default:
			fmt.Println(value, "is dropped")
		}
	}
	// Output:
	// 50 is kept
	// 52 is dropped
	// 56 is kept
	// 95 is urgent
}
