//go:build !linux

package stream

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"github.com/tinyipfix/concentrator/internal/transport"
)

var errNoSCTP = errors.New("SCTP is supported on Linux only; use tcp:// or tls:// instead")

func setUserTimeout(string, string, syscall.RawConn) error { return nil }

// unacknowledged treats every byte as acknowledged, because only Linux reports the send
// queue. Delivery is then confirmed by the settling time alone.
func unacknowledged(*net.TCPConn, transport.Scheme) (uint64, bool) { return 0, true }

func dialSCTP(context.Context, netip.AddrPort, bool) (*net.TCPConn, error) { return nil, errNoSCTP }

func listenSCTP(netip.AddrPort) (*net.TCPListener, error) { return nil, errNoSCTP }
