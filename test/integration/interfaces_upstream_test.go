//go:build linux

package integration

import (
	"strings"
	"testing"
)

func TestUpstreamFollowsAnInterfaceThatIsMadeAgain(t *testing.T) {
	overEveryScheme(t, func(t *testing.T, s scheme) {
		top, field := newNamespace(t), newNamespace(t)
		connect("wpan0", top, "fe80::1/64", field, "fe80::2/64")
		parent := startNodeInNamespace(top, s.parentConfig("[::]:4739"))
		child := startNodeInNamespace(field, s.childConfig("[fe80::1%wpan0]:4739"))
		m := newMeterAt(t, field, "127.0.0.1:0")
		m.sendNumbered(child, 1)
		child.awaitDrained(1)

		field.ip("link delete wpan0")
		child.await("the missing interface", func(s status) bool {
			return strings.Contains(s.Upstreams[0].Error, "the interface wpan0 is missing")
		})
		m.sendNumbered(child, 1)
		connect("wpan0", top, "fe80::1/64", field, "fe80::2/64")
		child.awaitDrained(2)
		parent.expectNumbered(2)
	})
}
