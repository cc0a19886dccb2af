//go:build lite

package web

import (
	"context"
	"errors"
	"net/netip"
)

// Built says whether this build has an HTTP server.
const Built = false

// Server is not in this build.
type Server struct{}

// Listen fails.
func Listen(string, Node) (*Server, error) { return nil, errors.New("this build has no HTTP server") }

// Addr returns the zero address.
func (*Server) Addr() netip.AddrPort { return netip.AddrPort{} }

// URL returns nothing.
func (*Server) URL() string { return "" }

// Serve does nothing.
func (*Server) Serve(context.Context) error { return nil }

// Close does nothing.
func (*Server) Close() error { return nil }
