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

func limitSilence(string, string, syscall.RawConn) error { return nil }

// unacknowledged takes every byte for received, as only Linux tells. The settling
// time is then all the evidence there is.
func unacknowledged(*net.TCPConn, transport.Scheme) (uint64, bool) { return 0, true }

func dialSCTP(context.Context, netip.AddrPort, bool) (*net.TCPConn, error) { return nil, errNoSCTP }

func listenSCTP(netip.AddrPort) (*net.TCPListener, error) { return nil, errNoSCTP }
