package forward

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// fakeDNS answers with the addresses in a text, and fails if that is empty.
type fakeDNS struct{ atomic.Value }

func (d *fakeDNS) LookupNetIP(context.Context, string, string) (addrs []netip.Addr, err error) {
	answer, _ := d.Load().(string)
	if answer == "" {
		return nil, errors.New("no answer")
	}
	for text := range strings.FieldsSeq(answer) {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	return addrs, nil
}

type failoverFixture struct {
	*failover
	t   *testing.T
	dns fakeDNS
}

// withFailover runs f on a fake clock. Nothing is sent to its targets.
func withFailover(t *testing.T, f func(*failoverFixture), urls ...string) {
	synctest.Test(t, func(t *testing.T) {
		r := &failoverFixture{t: t}
		var err error
		r.failover, err = newFailover(Config{URLs: urls, Failback: 5 * time.Minute}, &r.dns)
		if err != nil {
			t.Fatal(err)
		}
		f(r)
	})
}

// want checks the next address, which is empty for a failure.
func (r *failoverFixture) want(addr string) target {
	r.t.Helper()
	to, err := r.next(r.t.Context())
	if (err != nil) != (addr == "") || err == nil && to.addr.Addr().String() != addr {
		r.t.Fatalf("got %s, %v; want %q", to.addr, err, addr)
	}
	return to
}

// wantStay checks for how long, up to an hour, a session keeps its target.
func (r *failoverFixture) wantStay(to target, want time.Duration) {
	r.t.Helper()
	start := time.Now()
	leave, stop := r.watch(r.t.Context(), to)
	defer stop()
	select {
	case <-leave:
	case <-time.After(time.Hour):
	}
	if got := time.Since(start); got != want {
		r.t.Fatalf("stayed for %s, want %s", got, want)
	}
}

func TestFailoverKeepsTheLastGoodAddress(t *testing.T) {
	withFailover(t, func(r *failoverFixture) {
		r.want("")
		r.dns.Store("::ffff:127.0.0.1")
		r.want("127.0.0.1")
		for _, bad := range []string{"", "0.0.0.0 ::"} {
			r.dns.Store(bad)
			r.wantStay(r.want("127.0.0.1"), time.Hour)
		}
	}, "udp://parent.test")
}

func TestFailoverFollowsAName(t *testing.T) {
	withFailover(t, func(r *failoverFixture) {
		r.dns.Store("127.0.0.1")
		to := r.want("127.0.0.1")
		r.dns.Store(strings.Repeat("127.0.0.3 ", maxAddresses) + "127.0.0.1")
		r.wantStay(to, time.Hour)
		r.dns.Store("127.0.0.2")
		r.wantStay(to, lookupInterval)
		r.dns.Store("")
		r.rewind()
		r.want("127.0.0.2")
	}, "udp://parent.test")
}

func TestFailoverFallsBackAndReturns(t *testing.T) {
	withFailover(t, func(r *failoverFixture) {
		r.dns.Store("::1 127.0.0.1")
		r.want("::1")
		r.want("127.0.0.1")
		if r.exhausted() {
			r.t.Fatal("it would pause before trying the fallback")
		}
		to := r.want("127.0.0.9")
		if !r.exhausted() {
			r.t.Fatal("it would not pause after a failed round")
		}
		r.resetBackoff()
		r.wantStay(to, 5*time.Minute)
		r.wantStay(r.want("::1"), time.Hour)
	}, "udp://parent.test", "udp://127.0.0.9")
}
