package aggregate_test

import (
	"fmt"
	"log"
	"time"

	"github.com/tinyipfix/concentrator/aggregate"
	"github.com/tinyipfix/concentrator/reading"
)

func ExampleSummarizer() {
	level := reading.Element{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 100}, Name: "level", Type: reading.Unsigned8}
	layout, err := reading.NewLayout(reading.Stamp{MeterLength: 4, Time: true}, []reading.Field{{Key: level.Key, Length: 1}})
	if err != nil {
		log.Fatal(err)
	}
	s := aggregate.NewSummarizer(aggregate.SummarizerOptions{
		Specs:     []aggregate.Spec{{Fields: []string{"level"}, Functions: aggregate.Min | aggregate.Sum, Window: 5 * time.Minute}},
		Catalogue: reading.NewCatalogue(level), Enterprise: reading.DefaultEnterprise, MaxWindows: 100,
	})
	now := aggregate.Moment{At: time.Now(), Unix: 1_800_000_000}
	for _, value := range []byte{20, 10, 30} {
		s.Add(now, reading.Reading{Meter: 7, Time: reading.Time{Unix: now.Unix}, Layout: layout, Value: []byte{value}}, "")
	}
	due, _ := s.Due()
	s.Close(due, func(summary reading.Reading) bool {
		fmt.Printf("meter %d until %d: %x\n", summary.Meter, summary.Time.Unix, summary.Value)
		return true
	})
	// Output:
	// meter 7 until 1800000300: 000493e00003000500007ed900640a0000003c
}
