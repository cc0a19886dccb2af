package tinyipfix_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

// A template tells the sender's dialect.
func ExampleMessage_Detect() {
	m, err := tinyipfix.Parse([]byte{0x04, 0x0b, 0xff, 0x01, 0x00, 0x00, 0x01, 0x00, 0x02, 0x00, 0x04})
	if err != nil {
		log.Fatal(err)
	}
	dialect, err := m.Detect()
	if err != nil {
		log.Fatal(err)
	}
	sets, err := m.Sets(dialect)
	if err != nil {
		log.Fatal(err)
	}
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		if set.ID != tinyipfix.TemplateSetID {
			continue
		}
		templates, err := set.Templates(dialect)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %+v\n", dialect, templates)
	}
	// Output: bare: [{ID:256 Fields:[{Key:0/2 Length:4}]}]
}

func ExampleSet_Count() {
	const recordSize = 2 // From the sender's template.
	m, err := tinyipfix.Parse([]byte{0x08, 0x09, 0x00, 0x80, 0x06, 0x08, 0x66, 0xfd, 0xf3})
	if err != nil {
		log.Fatal(err)
	}
	sets, err := m.Sets(tinyipfix.Standard)
	if err != nil {
		log.Fatal(err)
	}
	for set, ok := sets.Next(); ok; set, ok = sets.Next() {
		n, err := set.Count(recordSize)
		if err != nil {
			log.Fatal(err)
		}
		for i := range n {
			fmt.Println(reading.Int(set.Body[i*recordSize:][:recordSize]))
		}
	}
	// Output:
	// 2150
	// -525
}

func ExampleAppendTemplates() {
	temperature := reading.Field{Key: reading.Key{Enterprise: reading.DefaultEnterprise, ID: 100}, Length: 2}
	message, err := tinyipfix.AppendTemplates(nil, tinyipfix.Standard, tinyipfix.Header{},
		tinyipfix.Template{ID: 128, Fields: []reading.Field{temperature}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("% x\n", message)
	// Output: 04 0f 00 02 0c 80 01 80 64 00 02 00 00 7e d9
}

func ExampleError() {
	_, err := tinyipfix.Parse([]byte{0x08, 0x09, 0x00, 0x80})
	fmt.Println(errors.Is(err, tinyipfix.ErrLength))
	fmt.Println(err)
	// Output:
	// true
	// wrong message length at byte 1: the header says 9 bytes, but there are 4
}
