//go:build lite

package web

import (
	"context"
	"errors"
)

// Built says whether this build has an HTTP server.
const Built = false

// Server is not in this build.
type Server struct{}

// Listen fails.
func Listen(string, Node) (*Server, error) { return nil, errors.New("this build has no HTTP server") }

// URL returns nothing.
func (*Server) URL() string { return "" }

// Serve does nothing.
func (*Server) Serve(context.Context) {}

// Close does nothing.
func (*Server) Close() {}
