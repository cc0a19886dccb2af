package problem

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func expect(t *testing.T, r *Registry, want ...Problem) {
	t.Helper()
	if got := r.List(); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAReportExpiresAndACheckLastsUntilStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r Registry
		lasting, once := Problem{"listener", "deaf"}, Problem{"upstream", "too large"}
		stop := r.AddCheck(func() []Problem { return []Problem{lasting} })
		for range 2 {
			r.Report(once.Subject, once.Text)
			time.Sleep(Recent - time.Second)
			expect(t, &r, lasting, once)
		}
		time.Sleep(time.Second)
		expect(t, &r, lasting)
		stop()
		expect(t, &r)
	})
}

func TestReportsAreBoundedAndOneSubjectCannotPushOutAnother(t *testing.T) {
	var r Registry
	r.Report("quiet", "once")
	for i := range 1000 {
		r.Report("noisy", fmt.Sprint(i))
	}
	expect(t, &r, Problem{"quiet", "once"}, Problem{"noisy", "997"}, Problem{"noisy", "998"}, Problem{"noisy", "999"})
	for i := range 1000 {
		r.Report(fmt.Sprint(i), "text")
	}
	if got := len(r.List()); got != maxEvents {
		t.Errorf("%d problems are kept", got)
	}
}
