package forward

import (
	"context"
	"net/netip"
	"sync"

	"github.com/tinyipfix/concentrator/internal/transport"
)

// withZoneIndex returns the target with the present index of the interface that
// its address names, if it names one.
func (to target) withZoneIndex() (target, error) {
	addr, err := transport.ResolveZone(to.addr.Addr())
	to.addr = netip.AddrPortFrom(addr, to.addr.Port())
	return to, err
}

// awaitInterfaceChange reports true once the interface that the URL names has been
// deleted or replaced. A connection through it would take long to notice.
func (to target) awaitInterfaceChange(ctx context.Context) bool {
	named, err := netip.ParseAddr(to.url.Host)
	if err != nil || named.Zone() == "" {
		return false
	}
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed := make(chan struct{}, 1)
	watching.Go(func() { transport.WatchInterfaces(ctx, changed) })
	for {
		select {
		case <-ctx.Done():
			return false
		case <-changed:
		}
		now, err := transport.ResolveZone(named.Unmap())
		if transport.IsMissing(err) || err == nil && now != to.addr.Addr() {
			return true
		}
	}
}
