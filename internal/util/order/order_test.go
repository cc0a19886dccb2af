package order_test

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tinyipfix/concentrator/internal/util/order"
)

func TestAgreesWithSlices(t *testing.T) {
	byTens := func(a, b int) int { return a/10 - b/10 }
	for _, n := range []int{0, 1, 2, 13, 500} {
		list := rand.New(rand.NewPCG(1, 2)).Perm(n)
		want := slices.SortedStableFunc(slices.Values(list), byTens)
		order.Stable(list, byTens)
		if !slices.Equal(list, want) {
			t.Errorf("Stable gave %v, want %v", list, want)
		}
		slices.Sort(want)
		order.Sort(list, cmp.Compare)
		if !slices.Equal(list, want) {
			t.Errorf("Sort gave %v, want %v", list, want)
		}
	}
}
