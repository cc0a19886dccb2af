package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"syscall"
)

// missingError says that an interface, an address or a host name cannot be used
// now, and may appear later.
type missingError string

func (e missingError) Error() string { return string(e) }

// IsMissing reports whether an error says that an interface, an address or a host name
// is not available now, but may be later.
func IsMissing(err error) bool {
	_, ok := errors.AsType[missingError](err)
	return ok
}

// ResolveLocal returns the URL to bind now. Its host is an address instead of a
// name, and a link-local address has its interface's index as its zone.
func ResolveLocal(ctx context.Context, u URL) (URL, error) {
	addr, zone := splitZone(u.Host)
	if u.HasName() {
		found, err := net.DefaultResolver.LookupIPAddr(ctx, u.Host)
		if err != nil || len(found) == 0 {
			// The resolver's error is left out. It names a new port at each attempt, so it would
			// look like a new problem each time.
			return u, missingError(fmt.Sprintf("the name %s does not resolve; "+
				"check the name and this node's DNS, or give an address", u.Host))
		}
		// IPv4 is preferred, as by net.Listen.
		first := max(0, slices.IndexFunc(found, func(a net.IPAddr) bool { return a.IP.To4() != nil }))
		u.Host = found[first].String()
		addr, zone = splitZone(u.Host)
	}
	switch {
	case addr.IsMulticast() && u.Scheme.Reliable():
		return u, errors.New("this is a multicast group, which takes no connections; listen on an address of this machine")
	case !needsZone(addr):
		return u, nil
	case zone == "":
		return u, fmt.Errorf("a link-local address needs its interface, as in [%s%%eth0]", addr)
	}
	addr, err := ResolveZone(addr.WithZone(zone))
	u.Host = addr.String()
	return u, err
}

// CheckLocal returns an error if a socket that is bound to u cannot receive now. u must
// be a result of ResolveLocal.
func CheckLocal(u URL) error {
	addr, zone := splitZone(u.Host)
	if !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() {
		return nil
	}
	if needsZone(addr) {
		ifi, err := findInterface(zone)
		if err == nil {
			err = checkRunning(ifi)
		}
		if err != nil {
			return err
		}
	}
	// Try to bind the address, because only the kernel knows all that makes one local, such
	// as a local route.
	probe, err := bindUDP(URL{Host: u.Host}, 0)
	if err != nil {
		return ExplainListen(u, err)
	}
	return probe.Close()
}

// ExplainListen adds advice on how to fix it to an error from binding a URL.
func ExplainListen(u URL, err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	addr, _ := splitZone(u.Host)
	switch {
	case !u.Network():
		return err
	case errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, syscall.ENODEV):
		return missingError(fmt.Sprintf("the address %s is missing; "+
			"add it to its interface, or listen on [::] for all addresses", addr))
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; stop the program that has this port, or choose another", err)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("%w; choose a port above 1023", err)
	}
	return err
}

// needsZone reports whether the kernel binds the address to one interface. It
// ignores the zone of any other address.
func needsZone(addr netip.Addr) bool { return addr.Unmap().Is6() && addr.IsLinkLocalUnicast() }

// ResolveZone replaces the interface's name in a link-local address with its
// present index. Package net would use an index that is up to a minute old.
func ResolveZone(addr netip.Addr) (netip.Addr, error) {
	if addr.Zone() == "" || !needsZone(addr) && !addr.IsMulticast() {
		return addr, nil
	}
	ifi, err := findInterface(addr.Zone())
	if err != nil {
		return addr, err
	}
	return addr.WithZone(strconv.Itoa(ifi.Index)), nil
}

// findInterface finds an interface by its name or its index.
func findInterface(zone string) (net.Interface, error) {
	all, err := net.Interfaces()
	if err != nil {
		return net.Interface{}, err
	}
	i := slices.IndexFunc(all, func(ifi net.Interface) bool { return ifi.Name == zone || strconv.Itoa(ifi.Index) == zone })
	if i < 0 {
		return net.Interface{}, missingError(fmt.Sprintf("the interface %s is missing; "+
			"create it, or correct its name ('ip link' lists them)", zone))
	}
	return all[i], nil
}

func checkRunning(ifi net.Interface) error {
	switch {
	case ifi.Flags&net.FlagUp == 0:
		return missingError(fmt.Sprintf("the interface %s is down; bring it up", ifi.Name))
	case ifi.Flags&net.FlagRunning == 0:
		return missingError(fmt.Sprintf("the interface %s has no carrier; check its cable or radio", ifi.Name))
	}
	return nil
}
