package inspect

import (
	"encoding/csv"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyipfix/concentrator/buffer"
)

func TestCSVHoldsNoFormula(t *testing.T) {
	var out strings.Builder
	write, err := startCSV(&out)
	if err == nil {
		err = write([]byte(`{"time":null,"meter":7,"name":"=1+1","values":{"t":-2.5,"@a":" -2","b":"x;=2,\"y\"","c":"\u001b[0m\n=3","d":null,"e":true}}`))
	}
	if err != nil {
		t.Fatal(err)
	}
	rows, err := csv.NewReader(strings.NewReader(out.String())).ReadAll()
	want := [][]string{{"time", "start", "meter", "name", "count", "field", "value"}}
	for _, v := range [][2]string{{"t", "-2.5"}, {"'@a", "' -2"}, {"b", `x;'=2,"y"`}, {"c", `\x1b[0m\n=3`}, {"d", ""}, {"e", "true"}} {
		want = append(want, []string{"", "", "7", "'=1+1", "", v[0], v[1]})
	}
	if err != nil || !slices.EqualFunc(rows, want, slices.Equal) {
		t.Errorf("got %q, %v\nwant %q", rows, err, want)
	}
}

func TestOnlyLongRunsShowProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		p := newProgress(&out, "checking")
		for done := range buffer.Size(5) {
			p.bytes(done*buffer.MiB, 5*buffer.MiB)
			time.Sleep(time.Second)
		}
		if want := "checking: 2MiB of 5MiB\nchecking: 4MiB of 5MiB\n"; out.String() != want {
			t.Errorf("got %q, want %q", &out, want)
		}
	})
}
