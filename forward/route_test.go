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

type routeRig struct {
	*route
	t   *testing.T
	dns fakeDNS
}

// withRoute runs f on a fake clock. Nothing is sent to the route's targets.
func withRoute(t *testing.T, f func(*routeRig), urls ...string) {
	synctest.Test(t, func(t *testing.T) {
		r := &routeRig{t: t}
		var err error
		if r.route, err = newRoute(Config{URLs: urls, Failback: 5 * time.Minute}, &r.dns); err != nil {
			t.Fatal(err)
		}
		f(r)
	})
}

// want checks the next address, which is empty for a failure.
func (r *routeRig) want(addr string) target {
	r.t.Helper()
	to, err := r.next(r.t.Context())
	if (err != nil) != (addr == "") || err == nil && to.addr.Addr().String() != addr {
		r.t.Fatalf("got %s, %v; want %q", to.addr, err, addr)
	}
	return to
}

// wantStay checks for how long, up to an hour, a session keeps its target.
func (r *routeRig) wantStay(to target, want time.Duration) {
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

func TestRouteKeepsTheLastGoodAddress(t *testing.T) {
	withRoute(t, func(r *routeRig) {
		r.want("")
		r.dns.Store("::ffff:127.0.0.1")
		r.want("127.0.0.1")
		for _, bad := range []string{"", "0.0.0.0 ::"} {
			r.dns.Store(bad)
			r.wantStay(r.want("127.0.0.1"), time.Hour)
		}
	}, "udp://parent.test")
}

func TestRouteFollowsAName(t *testing.T) {
	withRoute(t, func(r *routeRig) {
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

func TestRouteFallsBackAndReturns(t *testing.T) {
	withRoute(t, func(r *routeRig) {
		r.dns.Store("::1 127.0.0.1")
		r.want("::1")
		if r.want("127.0.0.1"); r.exhausted() {
			r.t.Fatal("it would pause before trying the fallback")
		}
		to := r.want("127.0.0.9")
		if !r.exhausted() {
			r.t.Fatal("it would not pause after a failed round")
		}
		r.worked()
		r.wantStay(to, 5*time.Minute)
		r.wantStay(r.want("::1"), time.Hour)
	}, "udp://parent.test", "udp://127.0.0.9")
}
