package collect

import (
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/testenv"
	"github.com/tinyipfix/concentrator/tinyipfix"
)

func TestSequence(t *testing.T) {
	t.Parallel()
	// A negative number is that of a template message.
	for name, c := range map[string]struct {
		numbers []int
		records int
		wide    bool
		want    Loss
	}{
		"start in the middle":  {[]int{90, 91, 92}, 1, false, Loss{}},
		"wrap":                 {[]int{254, 255, 0, 1}, 1, false, Loss{}},
		"wide wrap":            {[]int{65534, 65535, 0, 1}, 1, true, Loss{}},
		"skip":                 {[]int{5, 6, 10, 11}, 1, false, Loss{Missing: 3}},
		"skip across the wrap": {[]int{253, 254, 1, 2}, 1, false, Loss{Missing: 2}},
		"swap":                 {[]int{5, 6, 8, 7, 9}, 1, false, Loss{Reordered: 1}},
		"swap at the wrap":     {[]int{254, 255, 1, 0, 2}, 1, false, Loss{Reordered: 1}},
		"late out of a gap":    {[]int{5, 6, 10, 8, 11}, 1, false, Loss{Missing: 2, Reordered: 1}},
		"reboot":               {[]int{90, 91, 0, 1, 2}, 1, false, Loss{Reboots: 1}},
		"early reboot":         {[]int{1, 2, 3, 1, 2}, 1, false, Loss{Reboots: 1}},
		"reboot, start lost":   {[]int{40000, 40001, 3, 4}, 1, true, Loss{Reboots: 1}},
		"reboot or wrap":       {[]int{250, 251, -255, 1, 2}, 1, false, Loss{Unknown: 1}},
		"step back":            {[]int{90, 91, 85, 86, 87}, 1, false, Loss{Unknown: 1}},
		"constant":             {[]int{1, 1, -1, 1, 1, 1}, 3, false, Loss{}},
		"data messages":        {[]int{5, 6, -255, 7, 9, 10}, 3, false, Loss{Missing: 1}},
		"all messages":         {[]int{5, -6, 7, 8, -9, 10, 12}, 3, false, Loss{Missing: 1}},
		"records":              {[]int{250, 253, -256, 0, 6, 9}, 3, false, Loss{Missing: 3}},
	} {
		for _, d := range tinyipfix.Dialects() {
			if d.IsCompressed() {
				continue
			}
			var s sequence
			for _, n := range c.numbers {
				number := uint16(max(n, -n))
				if !c.wide {
					number &= 0xff
				}
				s.observe(tinyipfix.Header{Sequence: number, WideSequence: c.wide}, n >= 0, c.records)
			}
			if d == esp32 && slices.Contains(c.numbers, -255) {
				continue // Its templates are counted.
			}
			if got, known := s.loss(d); got != c.want || known == (name == "constant") {
				t.Errorf("%s, %s: got %+v, %t; want %+v", name, d, got, known, c.want)
			}
		}
	}
}

func TestHeldDataIsNotLoss(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.send(mote, data(rfc, 0, set(128, 1)), data(rfc, 1, set(129, 1, 2)), data(rfc, 3, set(128, 1)), define(rfc, tmpl(128, 1)),
		data(rfc, 4, set(128, 1, 2)), data(rfc, 6, set(128, 1, 2)), data(rfc, 8, set(128, 1, 2)),
		data(rfc, 10, set(129, 1, 2)), data(rfc, 12, set(128, 1), set(129, 2)), data(rfc, 14, set(128, 1)),
		define(rfc, tmpl(129, 2)), data(rfc, 15, set(129, 1)), data(rfc, 19, set(129, 1)))
	if got := r.Stats().Loss; got != (Loss{Missing: 3}) || len(r.got) != 17 {
		t.Errorf("%+v, with %d readings", got, len(r.got))
	}
}

func TestCapturesShowNoLoss(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob(filepath.Join(testenv.Shared(t, "captures"), "*", "messages.hex"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no captures: %v", err)
	}
	for _, path := range paths {
		r := newRig(t)
		for message := range strings.FieldsSeq(string(must(os.ReadFile(path)))) {
			r.send(mote, must(hex.DecodeString(message)))
			if loss := r.Stats().Loss; loss != (Loss{}) {
				t.Fatalf("%s: %+v after %d messages", path, loss, r.now)
			}
		}
	}
}
