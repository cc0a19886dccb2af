package tinyipfix_test

import (
	"errors"
	"reflect"
	"testing"

	"github.com/tinyipfix/concentrator/reading"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func FuzzStandard(f *testing.F) { fuzz(f, tinyipfix.Standard) }
func FuzzBare(f *testing.F)     { fuzz(f, tinyipfix.Bare) }
func FuzzESP32(f *testing.F)    { fuzz(f, tinyipfix.ESP32) }
func FuzzArduino(f *testing.F)  { fuzz(f, tinyipfix.Arduino) }

func FuzzCompressed(f *testing.F) { fuzz(f, tinyipfix.Compressed) }
func FuzzVermont(f *testing.F)    { fuzz(f, tinyipfix.Vermont) }

// fuzz checks that any input is either refused at a byte within it, or means the
// same after being written and read again.
func fuzz(f *testing.F, d tinyipfix.Dialect) {
	for _, c := range headerForms {
		for i := range c.templateHead {
			f.Add(unhex(c.templateHead[i]+c.template), false)
			f.Add(unhex(c.dataHead[i]+c.data), true)
		}
	}
	for _, c := range malformed {
		f.Add(unhex(c.wire), false)
	}
	for _, c := range collisions {
		f.Add(unhex(c.wire), true)
	}
	f.Fuzz(func(t *testing.T, wire []byte, mendLength bool) {
		// Otherwise few mutations would get past the header.
		if mendLength && len(wire) >= 2 && d.IsCompressed() {
			wire = append([]byte{0x80 | wire[0]&0x0f, byte(len(wire))}, wire[2:]...)
		} else if mendLength && len(wire) >= 2 {
			wire = append([]byte{wire[0]&^3 | byte(len(wire)>>8)&3, byte(len(wire))}, wire[2:]...)
		}
		// A dialect that is detected must be able to read the message.
		if found, _ := tinyipfix.Detect(wire, d); found != tinyipfix.Unknown {
			if c, err := decode(wire, found); err != nil || c.templates == nil {
				t.Fatalf("detected %s, but read %+v, %v", found, c, err)
			}
		}
		c, err := decode(wire, d)
		if err != nil {
			located, ok := errors.AsType[*tinyipfix.Error](err)
			if !errors.Is(err, errWrongDialect) && (!ok || located.Offset < 0 || located.Offset > len(wire)) {
				t.Fatalf("%v is not located within %d bytes", err, len(wire))
			}
			return
		}
		for _, template := range c.templates {
			if _, err := reading.NewLayout(reading.Stamp{}, template.Fields); (err == nil) != (template.Check() == nil) {
				t.Fatalf("Check says %v, but NewLayout says %v", template.Check(), err)
			}
		}
		again := encode(d, c)
		if again == nil {
			return
		}
		back, err := decode(again, d)
		if err != nil || !reflect.DeepEqual(back.templates, c.templates) || c.templates == nil && !reflect.DeepEqual(back.data, c.data) {
			t.Fatalf("%+v became %+v, %v", c, back, err)
		}
	})
}
